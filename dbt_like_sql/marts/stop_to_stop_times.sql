-- One row per route, direction, pair of consecutive stops, type of day and hour. Empty without `traces.gtfs`.

with calls as (
    select * from {{ ref('stop_calls') }}
    where trip_id is not null
),

legs as (
    select
        route_id,
        direction_id,
        stop_id as from_stop_id,
        stop_name as from_stop_name,
        stop_number,
        departed_at,
        dwell_s,
        lead(stop_id) over trip as to_stop_id,
        lead(stop_name) over trip as to_stop_name,
        lead(stop_number) over trip as next_number,
        epoch(lead(arrived_at) over trip) - epoch(departed_at) as running_s
    from calls
    window trip as (partition by vehicle_id, trip_id order by arrived_at, stop_number)
)

select
    route_id,
    direction_id,
    from_stop_id,
    to_stop_id,
    any_value(from_stop_name) as from_stop_name,
    any_value(to_stop_name) as to_stop_name,
    min(stop_number) as stop_number,
    case when isodow(departed_at) <= 5 then 'weekday' else 'weekend' end as day_type,
    hour(departed_at) as hour_of_day,
    count(*) as n_trips,
    avg(running_s) as running_time_s,
    median(running_s) as p50_running_time_s,
    quantile_cont(running_s, 0.85) as p85_running_time_s,
    avg(dwell_s) as dwell_s
from legs
-- The same trip runs again on another day.
where next_number = stop_number + 1 and running_s between 0 and 3 * 3600
group by route_id, direction_id, from_stop_id, to_stop_id, day_type, hour_of_day
order by route_id, direction_id, day_type, hour_of_day, stop_number
