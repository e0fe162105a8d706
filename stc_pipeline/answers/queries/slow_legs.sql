-- One row per pair of stops, over all the routes that drive it, ranked by the running time lost against a speed.

with legs as (
    select
        min(from_stop_name) || ' to ' || min(to_stop_name) as name,
        list_aggregate(list_sort(list(distinct coalesce(route_name, route_id))), 'string_agg', ' ') as routes,
        sum(running_s - 3.6 * distance_m / $target_kmh) / 3600 / len($days) as bus_h_per_day,
        count(*) as n_trips,
        round(avg(distance_m)) as length_m,
        round(3.6 * sum(distance_m) / nullif(sum(running_s), 0), 1) as running_speed_kmh,
        round(avg(running_s)) as running_time_s,
        round(avg(unheld_dwell_s)) as dwell_time_s,
        round(avg(holding_s)) as holding_time_s,
        from_stop_id,
        to_stop_id
    from drives
    group by from_stop_id, to_stop_id
    having count(*) >= $min_passes and count(distinct vehicle_id) >= $min_vehicles
)

select
    row_number() over (order by legs.bus_h_per_day desc, from_stop_id, to_stop_id) as rank,
    * replace (round(legs.bus_h_per_day, 2) as bus_h_per_day)
from legs
where legs.bus_h_per_day > 0
order by rank
limit $top
