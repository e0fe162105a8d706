-- One row per call of a bus on a trip. The days on either side are read too, since a journey may pass midnight.

with ordered as (
    select
        *,
        -- A trip that runs at a frequency may be driven again and again under one id. Two stops that are close
        -- together may be met in the wrong order, which starts nothing.
        coalesce(stop_number < lag(stop_number) over trip - if(stop_number = 1, 0, 2), true) as starts_journey
    from stop_calls
    where
        day in (select unnest([chosen - 1, chosen, chosen + 1]) from unnest($days) as days (chosen))
        and trip_id is not null
        and n_stops is not null
    window trip as (partition by vehicle_id, trip_id, journey_start, service_date order by arrived_at, stop_number)
)

select
    *,
    sum(starts_journey::integer) over (
        order by vehicle_id, trip_id, journey_start, service_date, arrived_at, stop_number
    ) as journey,
    -- direction_id is optional in GTFS.
    coalesce(direction_id, headsign, '') as direction,
    departed_at::date in (select unnest($days))
    and list_bool_or(list_transform(list_zip($starts_s, $ends_s), lambda span:
        hour(departed_at) * 3600 + minute(departed_at) * 60 between span[1] and span[2] - 1)) as is_chosen
from ordered
