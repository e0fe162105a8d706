-- One row per interval, with its place on the local clock.

-- Time zone arithmetic is slow, so it is done here once an interval and not once a cell.
with intervals as (
    select distinct interval_start from {{ ref('completed_speeds') }}
),

clock as (
    select interval_start, minute(interval_start) * 60 + second(interval_start) as past_hour_s
    from intervals
)

-- Subtracting, unlike date_trunc, keeps apart the two hours that share a name when the clocks go back.
select
    interval_start,
    interval_start - to_seconds(past_hour_s % 900) as quarter_start,
    interval_start - to_seconds(past_hour_s) as hour_start,
    hour(interval_start) as hour_of_day,
    coalesce(calendar.day_type, 'weekday') as day_type
from clock
left join {{ ref('calendar') }} as calendar on clock.interval_start::date = calendar.day
order by interval_start
