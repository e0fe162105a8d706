-- One row per route and direction. If it is asked for by the hour, each hour of departure has a row too.

with journeys as (
    select
        route_id,
        direction,
        vehicle_id,
        any_value(direction_id) as direction_id,
        any_value(coalesce(route_name, route_id)) as route_name,
        any_value(headsign) as headsign,
        hour(min(departed_at)) as first_hour,
        arg_min(stop_name, stop_number) as from_stop_name,
        arg_max(stop_name, stop_number) as to_stop_name,
        (any_value(n_stops), arg_min(stop_id, stop_number), arg_max(stop_id, stop_number)) as pattern,
        -- A bus that left out a quarter of its stops ran express or was diverted, so its time is not the route's.
        min(stop_number) = 1 and max(stop_number) = max(n_stops)
        and count(distinct stop_number) > 0.75 * max(n_stops) as is_whole,
        epoch(min(arrived_at) filter (stop_number = n_stops) - max(departed_at) filter (stop_number = 1)) as taken_s,
        epoch(max(scheduled_at) - min(scheduled_at) filter (stop_number = 1)) as allowed_s,
        coalesce(sum(dwell_s - holding_s) filter (stop_number not in (1, n_stops)), 0) as unheld_dwell_s,
        coalesce(sum(holding_s) filter (stop_number not in (1, n_stops)), 0) as held_s,
        count(delay_s) filter (is_timepoint) as n_due,
        count(*) filter (is_timepoint and delay_s between -$early_s and $late_s) as n_on_time
    from calls
    group by journey, route_id, direction, vehicle_id
    -- A lone call is no trip: a bus may pass its second stop on the way to its first.
    having count(*) > 1 and arg_min(is_chosen, departed_at)
),

-- Short workings must not be averaged with full trips. The pattern with the most whole trips is the one that is timed.
patterns as (
    select
        route_id,
        direction,
        pattern as main_pattern,
        concat_ws(' ', min(route_name), coalesce(min(headsign), 'direction ' || min(direction_id))) as name
    from journeys
    group by route_id, direction, pattern
    qualify row_number() over (
        partition by route_id, direction order by count(*) filter (is_whole) desc, pattern desc
    ) = 1
),

hours as (
    select
        *,
        is_whole and pattern = main_pattern as is_timed,
        $hourly and count(distinct vehicle_id) over (
            partition by route_id, direction, is_timed, first_hour
        ) < $min_vehicles as is_withheld
    from journeys
    inner join patterns using (route_id, direction)
),

-- Withheld hours join the total only if they have enough vehicles together, or a subtraction would reveal them.
published as (
    select *, unnest(if($hourly and not is_withheld, [null, first_hour], [null])) as hour_of_day
    from hours
    qualify count(distinct vehicle_id) over (partition by route_id, direction, is_timed, is_withheld) >= $min_vehicles
)

select
    name,
    hour_of_day,
    count(*) filter (is_timed) as n_trips,
    round(avg(taken_s) filter (is_timed)) as travel_time_s,
    round(avg(allowed_s) filter (is_timed)) as scheduled_time_s,
    round(quantile_cont(taken_s, 0.9) filter (is_timed)) as p90_travel_time_s,
    round(sum(unheld_dwell_s) filter (is_timed) / nullif(sum(taken_s) filter (is_timed), 0), 3) as dwell_share,
    round(sum(held_s) filter (is_timed) / nullif(sum(taken_s) filter (is_timed), 0), 3) as holding_share,
    round(sum(n_on_time) / nullif(sum(n_due), 0), 3) as on_time_share,
    count(*) filter (not is_whole) as n_partial_trips,
    count(*) filter (is_whole and not is_timed) as n_other_trips,
    min(from_stop_name) filter (is_timed) as from_stop_name,
    min(to_stop_name) filter (is_timed) as to_stop_name,
    route_id,
    direction
from published
group by route_id, direction, name, hour_of_day
order by name, route_id, direction, hour_of_day nulls first
