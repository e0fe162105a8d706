-- One row per segment and FHWA reporting period with a measured speed. Estimates play no part in the travel times.

with travel_times as (
    select * from {{ ref('stg_travel_times') }}
),

free_flow as (
    select * from {{ ref('free_flow_speeds') }}
),

segments as (
    select * from {{ ref('stg_segments') }}
),

-- The periods for which the US Federal Highway Administration defines LOTTR.
periods (period, day_type, first_hour, end_hour) as (
    values
        ('weekday_06_10', 'weekday', 6, 10),
        ('weekday_10_16', 'weekday', 10, 16),
        ('weekday_16_20', 'weekday', 16, 20),
        ('weekend_06_20', 'weekend', 6, 20)
),

spread as (
    select
        travel_times.segment_id,
        periods.period,
        count(*) as n_quarters,
        avg(travel_times.travel_time_s) as mean_s,
        quantile_cont(travel_times.travel_time_s, [0.5, 0.8, 0.95]) as percentiles
    from travel_times
    inner join periods
        on travel_times.day_type = periods.day_type
        and travel_times.hour_of_day >= periods.first_hour
        and travel_times.hour_of_day < periods.end_hour
    group by all
)

select
    spread.segment_id,
    segments.name,
    spread.period,
    spread.n_quarters,
    3.6 * segments.length_m / free_flow.free_flow_kmh as free_flow_time_s,
    spread.percentiles[1] as p50_time_s,
    spread.percentiles[2] as p80_time_s,
    spread.percentiles[3] as p95_time_s,
    spread.mean_s / free_flow_time_s as travel_time_index,
    p95_time_s / free_flow_time_s as planning_time_index,
    p80_time_s / p50_time_s as lottr
from spread
inner join segments using (segment_id)
inner join free_flow using (segment_id)
order by spread.segment_id, spread.period
