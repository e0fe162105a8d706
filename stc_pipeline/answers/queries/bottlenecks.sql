-- One row per queue, worst first. `paces` is paces.sql.
-- Every hour counts the same, however often the fleet drove in it, so the ranking does not follow the fleet.

with recursive seen as (
    select segment_id, sum(distance_m) as distance_m
    from stg_travel_times
    where
        day in (select unnest($days))
        and n_vehicles >= $min_vehicles
        and list_bool_or(list_transform(list_zip($starts_s, $ends_s), lambda span:
            hour_of_day * 3600 + minute(quarter_start) * 60 between span[1] - 899 and span[2] - 1))
    group by segment_id
),

delays as (
    select
        segment_id,
        any_value(free_flow_kmh) as free_flow_kmh,
        sum(seconds * pace) / sum(seconds) as mean_pace,
        sum(seconds * greatest(pace - 3.6 / free_flow_kmh, 0)) / sum(seconds) as lost_s_per_m,
        -- A road is congested while it is below 60% of free flow. Signals alone seldom bring a street that low.
        coalesce(sum(seconds) filter (0.6 * pace > 3.6 / free_flow_kmh), 0) / 3600 / len($days) as congested_h,
        sum(seconds) / 3600 / len($days) as chosen_h
    from paces
    inner join free_flow_speeds using (segment_id)
    group by segment_id
),

-- What is lost on service roads is lost in depots and forecourts, not in traffic.
pieces as materialized (
    select
        delays.*,
        names.* exclude (segment_id),
        roads.from_node,
        roads.to_node,
        roads.length_m,
        roads.daily_volume,
        seen.distance_m / roads.length_m as n_passes,
        -- A very short segment has too little evidence to split a queue in two.
        congested_h >= least(chosen_h / 3, 1.5) or roads.length_m < 25 as is_slow,
        list_position(['North', 'Northeast', 'East', 'Southeast', 'South', 'Southwest', 'West', 'Northwest'],
            replace(names.heading, 'bound', '')) as eighth
    from delays
    inner join seen using (segment_id)
    inner join road_segments as roads using (segment_id)
    inner join segment_names as names using (segment_id)
    where seen.distance_m >= $min_passes * roads.length_m and roads.road_class is distinct from 'service'
),

-- A queue runs back from its head along one street, for as long as that is often congested. It makes no U-turn.
joins as (
    select piece.segment_id, ahead.segment_id as ahead_id, piece.n_passes, ahead.n_passes as passes_ahead
    from pieces as piece
    inner join pieces as ahead
        on piece.to_node = ahead.from_node and piece.from_node <> ahead.to_node and piece.label = ahead.label
    where piece.is_slow and ahead.is_slow and abs(piece.eighth - ahead.eighth) not in (3, 4, 5)
),

onwards as (
    select segment_id, ahead_id
    from joins
    qualify
        row_number() over (partition by segment_id order by passes_ahead desc, ahead_id) = 1
        and row_number() over (partition by ahead_id order by n_passes desc, segment_id) = 1
),

-- Where the delay a metre has fallen to a quarter of the queue's so far, the road is clear or another queue begins.
queues (head_id, segment_id, behind, length_m, lost_s) as (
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
            queues.head_id,
            pieces.segment_id,
            queues.behind,
            queues.length_m as so_far_m,
            queues.lost_s as so_far_s,
            pieces.length_m as own_m,
            pieces.lost_s_per_m,
            pieces.length_m >= 100 and pieces.lost_s_per_m < 0.25 * queues.lost_s / queues.length_m as is_apart
        from queues
        inner join onwards on queues.segment_id = onwards.ahead_id
        inner join pieces on onwards.segment_id = pieces.segment_id
    )
),

-- The pieces of a ring have no head, and stay places of their own.
places as (
    select
        any_value(label) as name,
        arg_max(from_street, coalesce(behind, 0)) as from_street,
        arg_min(to_street, coalesce(behind, 0)) as to_street,
        arg_max(heading, (pieces.length_m, segment_id)) as heading,
        sum(pieces.length_m) as length_m,
        sum(pieces.length_m * lost_s_per_m) as delay_s,
        sum(pieces.length_m * mean_pace) as time_s,
        sum(3.6 * pieces.length_m / free_flow_kmh) as free_flow_s,
        sum(pieces.length_m * congested_h) as congested_m_h,
        sum(pieces.length_m * n_passes) as driven_m,
        sum(pieces.length_m * lost_s_per_m * daily_volume) as volume_s,
        list(segment_id order by behind) as segment_ids
    from pieces
    left join queues using (segment_id)
    group by coalesce(head_id, segment_id)
),

-- Without a count by the hour, a day's volume is spread evenly over it.
scored as (
    select
        *,
        volume_s / 3600 * (list_sum($ends_s) - list_sum($starts_s)) / 86400 as vehicle_h
    from places
    where delay_s >= 1
)

select
    row_number() over (order by case when $by_volume then vehicle_h end desc nulls last, delay_s desc, segment_ids) as rank,
    name,
    heading,
    from_street,
    to_street,
    round(length_m, 1) as length_m,
    round(delay_s, 1) as delay_s_per_pass,
    round(congested_m_h / scored.length_m, 1) as congested_h_per_day,
    round(3.6 * scored.length_m / time_s, 1) as speed_kmh,
    round(3.6 * scored.length_m / free_flow_s, 1) as free_flow_kmh,
    round(driven_m / scored.length_m)::integer as n_passes,
    round(vehicle_h, 1) as vehicle_h_per_day,
    segment_ids
from scored
order by rank
limit $top
