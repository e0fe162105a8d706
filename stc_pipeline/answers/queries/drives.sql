-- One row per timed drive from a stop to the next that began in the chosen days and hours, with the wait before it.

with ways as (
    select route_id, from_stop_id, to_stop_id, arg_max(distance_m, day) as distance_m
    from stop_legs
    where day in (select unnest($days))
    group by route_id, from_stop_id, to_stop_id
)

select
    start.* exclude (stop_id, stop_name, running_s, scheduled_s, dwell_s),
    hour(start.departed_at) as hour_of_day,
    ways.from_stop_id,
    ways.to_stop_id,
    start.stop_name as from_stop_name,
    finish.stop_name as to_stop_name,
    ways.distance_m,
    finish.running_s,
    finish.scheduled_s,
    start.dwell_s - start.holding_s as unheld_dwell_s
from calls as start
inner join calls as finish on start.journey = finish.journey and start.stop_number + 1 = finish.stop_number
inner join ways
    on start.route_id = ways.route_id and start.stop_id = ways.from_stop_id and finish.stop_id = ways.to_stop_id
where start.is_chosen and finish.running_s is not null
