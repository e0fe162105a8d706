-- One row per segment and hour.

with speeds as (
    select * from {{ ref('completed_speeds') }}
),

intervals as (
    select * from {{ ref('stg_intervals') }}
),

traversals as (
    select * from {{ ref('traversals') }}
    where is_traffic is not false
),

hours as (
    select distinct hour_start, day_type, hour_of_day from intervals
),

means as (
    select
        speeds.segment_id,
        intervals.hour_start,
        -- The speed that gives the mean travel time. A standstill counts as 1 km/h, or that time would be infinite.
        1 / avg(1 / if(speeds.speed_kmh < 1, 1, speeds.speed_kmh)::double) as speed_kmh,
        min(speeds.speed_kmh) as min_speed_kmh,
        max(speeds.speed_kmh) as max_speed_kmh,
        count(*) as n_intervals,
        count_if(speeds.source = 'measured') as n_measured,
        count_if(speeds.source = 'traversed') as n_traversed,
        count_if(speeds.source = 'default') as n_default
    from speeds
    inner join intervals using (interval_start)
    group by all
),

-- A pass belongs to the hour in which it ends. One that ends before this day's first hour is left out.
fleet as (
    select
        traversals.segment_id,
        hours.hour_start,
        sum(traversals.distance_m) as distance_m,
        sum(epoch_us(traversals.left_at) - epoch_us(traversals.entered_at)) / 1e6 - coalesce(sum(traversals.dwell_s), 0) as time_s
    from traversals
    asof inner join hours on traversals.left_at >= hours.hour_start
    group by all
)

select
    means.segment_id,
    means.hour_start,
    hours.day_type,
    hours.hour_of_day,
    round(means.speed_kmh, 2) as speed_kmh,
    means.min_speed_kmh,
    means.max_speed_kmh,
    means.n_intervals,
    means.n_measured,
    means.n_traversed,
    means.n_default,
    means.n_measured / means.n_intervals as measured_share,
    coalesce(fleet.distance_m, 0) as fleet_distance_m,
    greatest(coalesce(fleet.time_s, 0), 0) as fleet_time_s
from means
inner join hours using (hour_start)
left join fleet using (segment_id, hour_start)
-- A day that is not over has only guesses for its coming hours. It is built again once it is over.
where means.hour_start <= now()
-- In this order the file is far smaller.
order by means.segment_id, means.hour_start
