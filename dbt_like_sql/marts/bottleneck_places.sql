-- One row per place where the fleet lost time, worst first: the segments of one queue taken together.

with recursive pieces as materialized (
    select
        bottlenecks.*,
        roads.from_node,
        roads.to_node,
        roads.length_m,
        names.label,
        names.heading,
        bottlenecks.passes_per_day as n_passes,
        bottlenecks.delay_s_per_pass / roads.length_m as lost_s_per_m,
        bottlenecks.worst_speed_kmh < 0.6 * bottlenecks.free_flow_kmh as is_congested
    from {{ ref('bottlenecks') }} as bottlenecks
    inner join {{ ref('road_segments') }} as roads using (segment_id)
    inner join {{ ref('segment_names') }} as names using (segment_id)
),

{{ queues() }},

places as (
    select
        head_id as segment_id,
        arg_max(from_street, behind) as from_street,
        sum(delay_min_per_day) as delay_min_per_day,
        sum(length_m) as length_m,
        sum(delay_s_per_pass) as delay_s_per_pass,
        arg_min(worst_hour, rank) as worst_hour,
        arg_min(worst_speed_kmh, rank) as worst_speed_kmh,
        list(segment_id order by behind) as segment_ids
    from queues
    group by head_id
)

select
    row_number() over (order by places.delay_min_per_day desc, places.segment_id) as rank,
    places.segment_id,
    head.name,
    places.from_street,
    head.to_street,
    places.length_m,
    places.delay_min_per_day,
    places.delay_min_per_day * 1000 / places.length_m as delay_min_per_km,
    places.delay_s_per_pass,
    places.worst_hour,
    places.worst_speed_kmh,
    places.segment_ids,
    head.first_day,
    head.last_day
from places
inner join pieces as head using (segment_id)
order by rank
