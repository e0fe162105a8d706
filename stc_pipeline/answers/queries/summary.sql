-- One row per group of roads. `members` has the metres of each segment in each group. `paces` and `passes` are the
-- files of those names. There is one way to average: total length over the mean time that it takes to drive all of it.

with pieces as (
    select
        members.*,
        free_flow_speeds.free_flow_kmh,
        roads.is_limit_posted,
        coalesce(passes.observed_share, 0) as observed_share,
        coalesce(roads.road_class like 'motorway%', false) as is_freeway,
        -- The Highway Capacity Manual grades freeways by density, which probes cannot tell.
        if(is_freeway or roads.road_class = 'service', 0, members.length_m) as street_m,
        -- A grade rests only on segments that were driven three times, and in half of the hours.
        if(passes.observed_share >= 0.5 and passes.driven_m >= 3 * roads.length_m, street_m, 0) as graded_m,
        -- The manual's base free-flow speed is 25.6 mph + 0.47 times the limit, less 2 mph for kerbs and driveways.
        -- It has no limit under 25 mph, so below that the speed falls in proportion.
        least(1.609344 * (25.6 - 2) + 0.47 * roads.speed_limit_kmh, 1.414 * roads.speed_limit_kmh) as base_kmh
    from members
    inner join road_segments as roads using (segment_id)
    inner join free_flow_speeds using (segment_id)
    left join passes using (segment_id)
),

hours as (
    select name, max(seconds) as seconds, sum(length_m * pace) as time_s, sum(graded_m * pace) as graded_s
    from pieces
    inner join paces using (segment_id)
    group by name, hour_start
),

times as (
    select
        name,
        weighted_avg(time_s, seconds) as time_s,
        -- One hour has no bad hours to plan for.
        case when sum(seconds) > 3600 then quantile_cont(time_s, 0.95) end as p95_time_s,
        weighted_avg(graded_s, seconds) as graded_s
    from hours
    group by name
),

totals as (
    select
        name,
        sum(length_m) as total_m,
        sum(3.6 * length_m / free_flow_kmh) as free_flow_s,
        weighted_avg(observed_share, length_m) as observed_share,
        sum(graded_m) >= 0.2 * sum(street_m) and sum(street_m) > sum(length_m * is_freeway::integer) as has_grade,
        sum(graded_m) as graded_m,
        sum(3.6 * graded_m / base_kmh) as base_s,
        sum(if(is_limit_posted, 0, graded_m)) as assumed_m
    from pieces
    group by name
),

-- A closed road keeps its estimated speed, so the row says which of its roads were closed at a chosen time.
closed as (
    select members.name, string_agg(distinct spells.name, '; ' order by spells.name) as closure
    from closed_segments as spells
    inner join members using (segment_id)
    inner join stg_intervals as intervals
        on intervals.interval_start >= spells.started_at and intervals.interval_start < coalesce(spells.ended_at, now())
    where
        intervals.day in (select unnest($days))
        and list_bool_or(list_transform(list_zip($starts_s, $ends_s), lambda span:
            hour(interval_start) * 3600 + minute(interval_start) * 60 between span[1] - $interval_s + 1 and span[2] - 1))
    group by members.name
)

select
    name,
    round(total_m, 1) as length_m,
    round(time_s, 1) as travel_time_s,
    round(3.6 * total_m / time_s, 1) as speed_kmh,
    round(3.6 * total_m / free_flow_s, 1) as free_flow_kmh,
    round(time_s / free_flow_s, 2) as travel_time_index,
    round(p95_time_s / free_flow_s, 2) as planning_time_index,
    -- Exhibit 18-1 of the manual, for urban streets.
    case
        when not has_grade then null
        when base_s / graded_s > 0.8 then 'A'
        when base_s / graded_s > 0.67 then 'B'
        when base_s / graded_s > 0.5 then 'C'
        when base_s / graded_s > 0.4 then 'D'
        when base_s / graded_s > 0.3 then 'E'
        else 'F'
    end as level_of_service,
    round(observed_share, 3) as observed_share,
    case when has_grade then round(graded_m / total_m, 3) end as graded_share,
    case when has_grade then round(3.6 * graded_m / base_s, 1) end as base_free_flow_kmh,
    case when has_grade then round(assumed_m / graded_m, 3) end as assumed_limit_share,
    closure
from times
inner join totals using (name)
left join closed using (name)
order by name
