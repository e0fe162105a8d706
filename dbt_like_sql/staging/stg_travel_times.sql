-- One row per segment and quarter of an hour with a measured speed.

with speeds as (
    select * from {{ ref('completed_speeds') }}
),

intervals as (
    select * from {{ ref('stg_intervals') }}
),

segments as (
    select * from {{ ref('stg_segments') }}
)

select
    speeds.segment_id,
    intervals.quarter_start,
    intervals.day_type,
    intervals.hour_of_day,
    -- A standstill counts as 1 km/h, as in hourly_speeds.
    avg(3.6 * segments.length_m / greatest(speeds.speed_kmh, 1)) as travel_time_s
from speeds
inner join intervals using (interval_start)
inner join segments using (segment_id)
where speeds.source = 'measured'
group by all
order by intervals.quarter_start, speeds.segment_id
