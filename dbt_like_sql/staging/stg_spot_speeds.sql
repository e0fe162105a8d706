-- One row per segment and whole km/h that moving vehicles reported on it. Empty if the feed has no speeds.

with points as (
    select * from {{ ref('matched_points') }}
    where status = 'matched' and speed_kmh >= 5
),

vehicles as (
    select * from {{ ref('vehicle_days') }}
),

-- A report stands for the time since the one before. A rare long silence, as at a red light, is not driving.
periods as (
    select vehicle_id, quantile_disc(step_s, 0.9) as longest_s
    from points
    group by vehicle_id
)

select
    segment_id,
    round(speed_kmh) as reported_kmh,
    count(*) as n_reports,
    sum(coalesce(least(step_s, longest_s), period_s, 1)::decimal(18, 3)) as reported_s
from points
inner join periods using (vehicle_id)
left join vehicles using (vehicle_id)
where is_set_aside is not true
group by segment_id, reported_kmh
order by segment_id, reported_kmh
