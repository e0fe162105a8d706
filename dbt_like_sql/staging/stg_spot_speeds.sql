-- One row per segment and whole km/h that moving vehicles reported on it. Empty if the feed has no speeds.

with points as (
    select * from {{ ref('matched_points') }}
    where status = 'matched' and speed_kmh >= 5
),

set_aside as (
    select vehicle_id from {{ ref('vehicle_days') }}
    where is_set_aside
)

select segment_id, round(speed_kmh) as reported_kmh, count(*) as n_reports
from points
anti join set_aside using (vehicle_id)
group by segment_id, reported_kmh
order by segment_id, reported_kmh
