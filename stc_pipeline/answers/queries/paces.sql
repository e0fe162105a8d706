-- One row per segment and hour of the chosen days and hours, with its mean pace in seconds a metre.
-- A whole hour comes from hourly_speeds, which is far smaller. Part of an hour comes from the intervals themselves.

with spans as (
    select unnest($starts_s) as start_s, unnest($ends_s) as end_s
),

intervals as (
    select
        interval_start,
        hour_start,
        hour(interval_start) * 3600 + minute(interval_start) * 60 + second(interval_start) as clock_s,
        sum(greatest(least(clock_s + $interval_s, end_s) - greatest(clock_s, start_s), 0)) as seconds,
        seconds = least($interval_s, 86400 - clock_s) as is_whole
    from stg_intervals, spans
    where day in (select unnest($days)) and interval_start <= now()
    group by interval_start, hour_start
),

whole_hours as (
    select hour_start, sum(seconds) as seconds
    from intervals
    group by hour_start
    having bool_and(is_whole)
),

other_intervals as (
    select * from intervals anti join whole_hours using (hour_start)
    where seconds > 0
)

select segment_id, hour_start, seconds, 3.6 / speed_kmh::double as pace, n_measured + n_traversed > 0 as is_observed
from hourly_speeds
inner join whole_hours using (hour_start)
where day in (select unnest($days))

union all

select
    segment_id,
    hour_start,
    sum(seconds),
    -- A standstill counts as 1 km/h, as in hourly_speeds.
    sum(seconds * 3.6 / greatest(speed_kmh, 1)) / sum(seconds),
    bool_or(source in ('measured', 'traversed'))
from completed_speeds
inner join other_intervals using (interval_start)
where day in (select unnest($days))
group by segment_id, hour_start
