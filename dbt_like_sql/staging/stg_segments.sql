-- One row per directed segment, with the streets that cross it at either end.

with segments as (
    select * from {{ ref('road_segments') }}
),

ends as (
    select from_node as node, name from segments
    union
    select to_node as node, name from segments
),

junctions as (
    select node, list(name order by name) as streets
    from ends
    where name is not null
    group by node
)

select
    segments.segment_id,
    segments.name,
    list_filter(starts.streets, lambda street: street is distinct from segments.name)[1] as from_street,
    list_filter(stops.streets, lambda street: street is distinct from segments.name)[1] as to_street,
    coalesce(segments.road_class, 'unknown') as road_class,
    segments.length_m
from segments
left join junctions as starts on segments.from_node = starts.node
left join junctions as stops on segments.to_node = stops.node
order by segments.segment_id
