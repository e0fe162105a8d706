-- One row per segment, type of day and hour of the day.

with hourly as (
    select * from {{ ref('hourly_speeds') }}
    where day in (select day from {{ ref('stg_days') }})
),

free_flow as (
    select * from {{ ref('free_flow_speeds') }}
),

typical as (
    select
        segment_id,
        day_type,
        hour_of_day,
        1 / avg(1 / speed_kmh::double) as speed_kmh,
        quantile_cont(speed_kmh, [0.15, 0.5, 0.85]) as percentiles,
        count(*) as n_hours,
        sum(n_measured) / sum(n_intervals) as measured_share
    from hourly
    group by all
)

select
    typical.segment_id,
    typical.day_type,
    typical.hour_of_day,
    typical.speed_kmh,
    typical.percentiles[1] as p15_speed_kmh,
    typical.percentiles[2] as p50_speed_kmh,
    typical.percentiles[3] as p85_speed_kmh,
    free_flow.free_flow_kmh,
    typical.n_hours,
    typical.measured_share
from typical
inner join free_flow using (segment_id)
