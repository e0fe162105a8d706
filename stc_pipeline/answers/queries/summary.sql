-- One row per group of roads. `members` has the metres of each segment in each group, and `paces` is paces.sql.
-- There is one way to average: total length over the mean time that it takes to drive all of it.

with hours as (
    select
        members.name,
        paces.hour_start,
        max(paces.seconds) as seconds,
        sum(members.length_m * paces.pace) as time_s,
        sum(members.length_m * paces.is_observed::integer) as observed_m
    from members
    inner join paces using (segment_id)
    group by members.name, paces.hour_start
),

times as (
    select
        name,
        sum(seconds * time_s) / sum(seconds) as time_s,
        quantile_cont(time_s, 0.95) as p95_time_s,
        sum(seconds * observed_m) / sum(seconds) as observed_m
    from hours
    group by name
),

roads as (
    select
        members.name,
        sum(members.length_m) as length_m,
        sum(3.6 * members.length_m / free_flow_speeds.free_flow_kmh) as free_flow_s,
        sum(3.6 * members.length_m / road_segments.speed_limit_kmh) as at_limit_s,
        2 * sum(members.length_m) filter (road_segments.road_class like 'motorway%') > sum(members.length_m) as is_freeway
    from members
    inner join road_segments using (segment_id)
    inner join free_flow_speeds using (segment_id)
    group by members.name
)

select
    name,
    round(length_m, 1) as length_m,
    round(time_s, 1) as travel_time_s,
    round(3.6 * roads.length_m / time_s, 1) as speed_kmh,
    round(3.6 * roads.length_m / free_flow_s, 1) as free_flow_kmh,
    round(time_s / free_flow_s, 2) as travel_time_index,
    round(p95_time_s / free_flow_s, 2) as planning_time_index,
    -- The Highway Capacity Manual 2010's grades for urban streets, with the limit as the base free-flow speed.
    -- It grades freeways by density, which probes cannot tell.
    case
        when is_freeway then null
        when at_limit_s / time_s > 0.85 then 'A'
        when at_limit_s / time_s > 0.67 then 'B'
        when at_limit_s / time_s > 0.5 then 'C'
        when at_limit_s / time_s > 0.4 then 'D'
        when at_limit_s / time_s > 0.3 then 'E'
        else 'F'
    end as level_of_service,
    round(observed_m / roads.length_m, 3) as observed_share
from times
inner join roads using (name)
order by name
