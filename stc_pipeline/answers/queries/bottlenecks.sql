-- One row per queue, worst first. `paces` and `passes` are the files of those names.
-- Every hour counts the same, however often the fleet drove in it, so the ranking does not follow the fleet.

with recursive delays as (
    select
        segment_id,
        any_value(free_flow_kmh) as free_flow_kmh,
        sum(seconds * pace) / sum(seconds) as mean_pace,
        sum(seconds * greatest(pace - 3.6 / coalesce($target_kmh, free_flow_kmh), 0)) / sum(seconds) as lost_s_per_m,
        -- A road is congested while it is below the target, or else below 60% of free flow. Signals alone seldom
        -- bring a street that low.
        sum(if(3.6 / pace < coalesce($target_kmh, 0.6 * free_flow_kmh), seconds, 0)) / 3600 / len($days) as congested_h,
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
        passes.driven_m / roads.length_m as n_passes,
        congested_h >= least(chosen_h / 3, 1.5) as is_congested
    from delays
    inner join passes using (segment_id)
    inner join road_segments as roads using (segment_id)
    inner join segment_names as names using (segment_id)
    where passes.driven_m >= $min_passes * roads.length_m and roads.road_class is distinct from 'service'
),

{{ queues() }},

places as (
    select
        any_value(label) as name,
        arg_max(from_street, behind) as from_street,
        arg_min(to_street, behind) as to_street,
        arg_max(heading, (queues.length_m, segment_id)) as heading,
        sum(queues.length_m) as length_m,
        sum(queues.length_m * lost_s_per_m) as delay_s,
        sum(queues.length_m * mean_pace) as time_s,
        sum(3.6 * queues.length_m / free_flow_kmh) as free_flow_s,
        sum(queues.length_m * congested_h) as congested_m_h,
        sum(queues.length_m * n_passes) as driven_m,
        sum(queues.length_m * lost_s_per_m * daily_volume) as volume_s,
        list(segment_id order by behind) as segment_ids
    from queues
    group by head_id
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
