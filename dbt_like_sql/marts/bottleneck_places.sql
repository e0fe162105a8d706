-- One row per place where the fleet lost time, worst first: the segments of one queue taken together.

with recursive pieces as (
    select bottlenecks.*, roads.from_node, roads.to_node, roads.length_m, delay_min_per_day / roads.length_m as density
    from {{ ref('bottlenecks') }} as bottlenecks
    inner join {{ ref('road_segments') }} as roads using (segment_id)
),

-- A piece leads into the busiest one ahead on its street, if the queue reaches through the junction between them:
-- both are slow, and the one ahead loses at least half as much a metre. A very short piece says too little to part them.
onwards as (
    select piece.segment_id, arg_max(ahead.segment_id, (ahead.passes_per_day, ahead.segment_id)) as ahead_id
    from pieces as piece
    inner join pieces as ahead
        on piece.to_node = ahead.from_node
        and piece.from_node <> ahead.to_node
        and piece.name is not distinct from ahead.name
    where
        ahead.density >= 0.5 * piece.density
        and (piece.worst_speed_kmh < 0.7 * piece.free_flow_kmh or piece.length_m < 25)
        and (ahead.worst_speed_kmh < 0.7 * ahead.free_flow_kmh or ahead.length_m < 25)
    group by all
),

queues (head_id, segment_id, behind) as (
    select segment_id, segment_id, 0 from pieces anti join onwards using (segment_id)
    union all
    select queues.head_id, onwards.segment_id, queues.behind + 1
    from queues
    inner join onwards on queues.segment_id = onwards.ahead_id
),

-- The pieces of a ring have no head, and stay places of their own.
places as (
    select
        coalesce(queues.head_id, pieces.segment_id) as segment_id,
        arg_max(pieces.from_street, (queues.behind, pieces.segment_id)) as from_street,
        sum(pieces.delay_min_per_day) as delay_min_per_day,
        sum(pieces.length_m) as length_m,
        sum(pieces.delay_s_per_pass) as delay_s_per_pass,
        arg_min(pieces.worst_hour, pieces.rank) as worst_hour,
        arg_min(pieces.worst_speed_kmh, pieces.rank) as worst_speed_kmh,
        list(pieces.segment_id order by queues.behind, pieces.segment_id) as segment_ids
    from pieces
    left join queues using (segment_id)
    group by all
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
