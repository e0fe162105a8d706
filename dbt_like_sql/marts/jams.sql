-- One row per jam, with those that matter first. A jam that runs through midnight is one row.

with events as (
    select *, row_number() over (order by started_at, segment_id) as event_number
    from {{ ref('congestion_events') }}
    union all by name
    -- Days that were forgotten under release 0.2.0 lack these columns.
    select null::float as excess_delay_s, null::float as probability where false
),

names as (
    select * from {{ ref('stg_segments') }}
),

-- Each day has its own part of such a jam, and the two share a road.
continued as (
    select later.event_number, arg_max(earlier.event_number, earlier.fleet_delay_s) as first_number
    from events as later
    inner join events as earlier
        on later.started_at = earlier.ended_at
        and later.day = earlier.day + 1
        and list_has_any(later.segment_ids, earlier.segment_ids)
    group by later.event_number
),

whole as (
    select
        arg_max(segment_id, (fleet_delay_s, segment_id)) as segment_id,
        min(started_at) as started_at,
        case when count(ended_at) = count(*) then max(ended_at) end as ended_at,
        max(max_queue_m) as max_queue_m,
        min(min_speed_kmh) as min_speed_kmh,
        sum(fleet_delay_s)::float as fleet_delay_s,
        sum(excess_delay_s)::float as excess_delay_s,
        max(probability) as probability,
        max(n_vehicles) as n_vehicles,
        bool_and(is_recurring) as is_recurring,
        list_sort(list_distinct(flatten(list(segment_ids)))) as segment_ids
    from events
    left join continued using (event_number)
    group by coalesce(first_number, event_number)
)

select
    row_number() over (
        order by coalesce(probability, 1) * coalesce(excess_delay_s, fleet_delay_s) desc, started_at, segment_id
    ) as rank,
    segment_id,
    names.label as name,
    names.heading,
    names.to_street,
    whole.* exclude (segment_id)
from whole
left join names using (segment_id)
order by rank
