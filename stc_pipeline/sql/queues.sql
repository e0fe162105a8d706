-- The steps that join slow segments into queues. They follow a CTE `pieces` with the columns segment_id, from_node,
-- to_node, label, heading, length_m, n_passes, lost_s_per_m and is_congested, and end in `queues`.
slow as (
    select
        *,
        list_position(['North', 'Northeast', 'East', 'Southeast', 'South', 'Southwest', 'West', 'Northwest'],
            replace(heading, 'bound', '')) as eighth
    from pieces
    -- A very short segment has too little evidence to split a queue in two.
    where is_congested or length_m < 25
),

-- A queue runs back from its head along one street, for as long as that is congested. It makes no U-turn.
onwards as (
    select piece.segment_id, ahead.segment_id as ahead_id
    from slow as piece
    inner join slow as ahead
        on piece.to_node = ahead.from_node and piece.from_node <> ahead.to_node and piece.label = ahead.label
    where abs(piece.eighth - ahead.eighth) not in (3, 4, 5)
    qualify
        row_number() over (partition by piece.segment_id order by ahead.n_passes desc, ahead.segment_id) = 1
        and row_number() over (partition by ahead.segment_id order by piece.n_passes desc, piece.segment_id) = 1
),

-- Where the delay a metre has fallen to a quarter of the queue's so far, the road is clear or another queue begins.
chains (head_id, segment_id, behind, length_m, lost_s) as (
    select segment_id, segment_id, 0, length_m, length_m * lost_s_per_m from pieces anti join onwards using (segment_id)
    union all
    select
        case when is_apart then segment_id else head_id end,
        segment_id,
        case when is_apart then 0 else behind + 1 end,
        case when is_apart then 0 else so_far_m end + own_m,
        case when is_apart then 0 else so_far_s end + own_m * lost_s_per_m
    from (
        select
            chains.head_id,
            pieces.segment_id,
            chains.behind,
            chains.length_m as so_far_m,
            chains.lost_s as so_far_s,
            pieces.length_m as own_m,
            pieces.lost_s_per_m,
            pieces.length_m >= 100 and pieces.lost_s_per_m < 0.25 * chains.lost_s / chains.length_m as is_apart
        from chains
        inner join onwards on chains.segment_id = onwards.ahead_id
        inner join pieces on onwards.segment_id = pieces.segment_id
    )
),

-- The pieces of a ring have no head, and stay queues of their own.
queues as (
    select pieces.*, coalesce(chains.head_id, pieces.segment_id) as head_id, coalesce(chains.behind, 0) as behind
    from pieces
    left join chains using (segment_id)
)
