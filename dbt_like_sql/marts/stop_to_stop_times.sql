-- One row per route, direction, pair of consecutive stops, type of day and hour. Empty without `traces.gtfs`.

with calls as (
    select * from {{ ref('stop_calls') }}
    where trip_id is not null
),

ways as (
    select
        route_id,
        from_stop_id,
        to_stop_id,
        arg_max(distance_m, day) as distance_m,
        arg_max(geometry, day) as geometry
    from {{ ref('stop_legs') }}
    group by route_id, from_stop_id, to_stop_id
),

-- A leg with a layover or a gap in it has no running time, and is left out.
legs as (
    select
        route_id,
        direction_id,
        previous_stop_id as from_stop_id,
        stop_id as to_stop_id,
        lag(stop_name) over trip as from_stop_name,
        stop_name as to_stop_name,
        stop_number - 1 as stop_number,
        lag(departed_at) over trip as departed_at,
        lag(dwell_s) over trip as dwell_s,
        running_s,
        scheduled_s
    from calls
    window trip as (partition by day, vehicle_id, trip_id, journey_start order by arrived_at, calls.stop_number)
    qualify running_s is not null and lag(stop_id) over trip = previous_stop_id
),

-- The quick trips are the fastest tenth, at any hour.
quick as (
    select
        *,
        quantile_cont(running_s, 0.1) over (partition by route_id, from_stop_id, to_stop_id) as quick_s
    from legs
),

hours as (
    select
        route_id,
        direction_id,
        from_stop_id,
        to_stop_id,
        any_value(from_stop_name) as from_stop_name,
        any_value(to_stop_name) as to_stop_name,
        min(stop_number) as stop_number,
        day_type,
        hour(departed_at) as hour_of_day,
        count(*) as n_trips,
        avg(running_s) as running_time_s,
        median(running_s) as p50_running_time_s,
        quantile_cont(running_s, 0.85) as p85_running_time_s,
        avg(dwell_s) as dwell_s,
        avg(scheduled_s) as scheduled_time_s,
        greatest(avg(running_s - quick_s), 0) as excess_time_s
    from quick
    inner join {{ ref('calendar') }} as calendar on quick.departed_at::date = calendar.day
    group by route_id, direction_id, from_stop_id, to_stop_id, day_type, hour_of_day
)

select
    hours.*,
    ways.distance_m,
    3.6 * ways.distance_m / nullif(hours.running_time_s, 0) as running_speed_kmh,
    ways.geometry
from hours
left join ways using (route_id, from_stop_id, to_stop_id)
order by route_id, direction_id, day_type, hour_of_day, stop_number
