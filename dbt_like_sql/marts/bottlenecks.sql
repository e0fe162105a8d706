-- One row per segment on which the fleet lost time, worst first. Service roads are left out.

-- Reading the files twice takes far less memory than holding the days.
with hourly as not materialized (
    select * from {{ ref('hourly_speeds') }}
    where day in (select day from {{ ref('stg_days') }})
),

free_flow as (
    select * from {{ ref('free_flow_speeds') }}
),

segments as (
    select * from {{ ref('stg_segments') }}
),

-- A day on which the feed was silent says nothing of delay, and must not thin out the daily means.
span as (
    select min(day) as first_day, max(day) as last_day, count(distinct day) as n_days
    from hourly
    where fleet_time_s > 0
),

-- Time the fleet really spent, so that no estimate can make a bottleneck, nor a slow street that nobody uses.
by_hour as (
    select
        hourly.segment_id,
        hourly.hour_of_day,
        free_flow.free_flow_kmh,
        sum(hourly.fleet_distance_m) as distance_m,
        3.6 * sum(hourly.fleet_distance_m) / sum(hourly.fleet_time_s) as speed_kmh,
        greatest(sum(hourly.fleet_time_s - 3.6 * hourly.fleet_distance_m / free_flow.free_flow_kmh), 0) as delay_s
    from hourly
    inner join free_flow using (segment_id)
    where hourly.fleet_time_s > 0
    group by all
),

by_segment as (
    select
        segment_id,
        free_flow_kmh,
        sum(distance_m) as distance_m,
        sum(delay_s) as delay_s,
        arg_max({'hour_of_day': hour_of_day, 'speed_kmh': speed_kmh}, (delay_s, -hour_of_day)) as worst
    from by_hour
    group by all
)

select
    row_number() over (order by by_segment.delay_s desc, by_segment.segment_id) as rank,
    by_segment.segment_id,
    segments.label as name,
    segments.from_street,
    segments.to_street,
    segments.road_class,
    by_segment.delay_s / 60 / span.n_days as delay_min_per_day,
    by_segment.delay_s * segments.length_m / by_segment.distance_m as delay_s_per_pass,
    by_segment.distance_m / segments.length_m / span.n_days as passes_per_day,
    by_segment.worst.hour_of_day as worst_hour,
    by_segment.worst.speed_kmh as worst_speed_kmh,
    by_segment.free_flow_kmh,
    span.first_day,
    span.last_day,
    delay_min_per_day * 1000 / segments.length_m as delay_min_per_km
from by_segment
inner join segments using (segment_id)
cross join span
-- What is lost on service roads is lost in depots and forecourts, not in traffic.
where by_segment.delay_s > 0 and by_segment.distance_m > 0 and segments.road_class <> 'service'
order by rank
