-- One row per segment and FHWA reporting period in which vehicles drove it. The travel times are theirs, not estimates.

with travel_times as (
    select * from {{ ref('stg_travel_times') }}
),

free_flow as (
    select * from {{ ref('free_flow_speeds') }}
),

segments as (
    select * from {{ ref('stg_segments') }}
),

spread as (
    select
        travel_times.segment_id,
        periods.period,
        count(*) as n_quarters,
        avg(travel_times.travel_time_s) as mean_s,
        quantile_cont(travel_times.travel_time_s, [0.5, 0.8, 0.95]) as percentiles
    from travel_times
    inner join {{ ref('stg_periods') }} as periods using (day_type, hour_of_day)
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
    -- To the nearest hundredth, as 23 CFR 490.511 has it, so that 1.496 is not counted as under 1.50.
    round(p80_time_s / p50_time_s, 2) as lottr
from spread
inner join segments using (segment_id)
inner join free_flow using (segment_id)
order by spread.segment_id, spread.period
