-- One row per directed segment, with its name and those of its ends.

with segments as (
    select * from {{ ref('road_segments') }}
),

names as (
    select * from {{ ref('segment_names') }}
)

select
    segment_id,
    segments.name,
    names.from_street,
    names.to_street,
    coalesce(segments.road_class, 'unknown') as road_class,
    segments.length_m,
    names.label,
    names.heading
from segments
inner join names using (segment_id)
order by segment_id
