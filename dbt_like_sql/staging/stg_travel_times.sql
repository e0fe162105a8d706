-- One row per segment and quarter of an hour in which vehicles drove at least half of its length between them.

with passes as (
    select * from {{ ref('traversals') }}
    where is_traffic is not false
),

-- Counted from the hours, since a long interval would leave some out.
quarters as (
    select distinct hour_start + to_minutes(minutes) as quarter_start, day_type, hour_of_day
    from {{ ref('stg_intervals') }}, unnest([0, 15, 30, 45]) as past (minutes)
),

segments as (
    select * from {{ ref('stg_segments') }}
),

-- A pass belongs to the quarter in which it ends. Every zone's quarters are those of UTC.
observed as (
    select
        segment_id,
        epoch_us(left_at) // 900000000 * 900000000 as quarter_us,
        sum(distance_m) as distance_m,
        sum(epoch_us(left_at) - epoch_us(entered_at)) / 1e6 - coalesce(sum(dwell_s), 0) as time_s,
        count(distinct coalesce(first_vehicle_id, vehicle_id)) as n_vehicles
    from passes
    group by all
)

select
    observed.segment_id,
    quarters.quarter_start,
    quarters.day_type,
    quarters.hour_of_day,
    -- A standstill counts as 1 km/h, as in hourly_speeds.
    greatest(round(segments.length_m * least(observed.time_s / observed.distance_m, 3.6), 2), 0.01) as travel_time_s,
    round(observed.distance_m, 1) as distance_m,
    observed.n_vehicles
from observed
inner join segments using (segment_id)
inner join quarters on observed.quarter_us = epoch_us(quarters.quarter_start)
where observed.distance_m >= greatest(segments.length_m / 2, 0.1)
order by observed.segment_id, quarters.quarter_start
