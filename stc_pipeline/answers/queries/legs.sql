-- One row per route, direction and leg. If it is asked for by the hour, each hour of departure has a row too.

-- Stops are numbered as on the trips that are driven most. A leg that those do not drive has no number.
with usual as (
    select route_id, direction, n_stops as usual_n_stops
    from drives
    group by route_id, direction, n_stops
    qualify row_number() over (partition by route_id, direction order by count(*) desc, n_stops desc) = 1
),

hours as (
    select
        *,
        min(stop_number) filter (n_stops = usual_n_stops) over (
            partition by route_id, direction, from_stop_id, to_stop_id
        ) as place,
        $hourly and count(distinct vehicle_id) over (
            partition by route_id, direction, from_stop_id, to_stop_id, hour_of_day
        ) < $min_vehicles as is_withheld
    from drives
    inner join usual using (route_id, direction)
),

-- Withheld hours join the total only if they have enough vehicles together, or a subtraction would reveal them.
published as (
    select *, unnest(if($hourly and not is_withheld, [null, hour_of_day], [null])) as hour_shown
    from hours
    qualify count(distinct vehicle_id) over (
        partition by route_id, direction, from_stop_id, to_stop_id, is_withheld
    ) >= $min_vehicles
)

select
    min(coalesce(route_name, route_id)) as route_name,
    direction,
    place as stop_number,
    min(from_stop_name) as from_stop_name,
    min(to_stop_name) as to_stop_name,
    hour_shown as hour_of_day,
    count(*) as n_trips,
    round(avg(distance_m)) as length_m,
    round(3.6 * sum(distance_m) / nullif(sum(running_s), 0), 1) as running_speed_kmh,
    round(avg(running_s), 1) as running_time_s,
    round(avg(unheld_dwell_s), 1) as dwell_time_s,
    round(avg(holding_s), 1) as holding_time_s,
    round(avg(scheduled_s), 1) as scheduled_time_s,
    route_id,
    from_stop_id,
    to_stop_id
from published
group by route_id, direction, place, from_stop_id, to_stop_id, hour_shown
order by route_name, route_id, direction, place, from_stop_id, to_stop_id, hour_shown nulls first
