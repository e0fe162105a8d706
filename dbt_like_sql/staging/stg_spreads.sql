-- One row per segment or corridor and FHWA reporting period: how its 15-minute travel times vary, without drivers' luck.
-- A quarter of an hour often holds one vehicle, which met a red light or did not. That luck says nothing of the road.

with observed as not materialized (
    select travel_times.*, periods.period, epoch(quarter_start)::bigint // 3600 as hour_number
    from {{ ref('stg_travel_times') }} as travel_times
    inner join {{ ref('stg_periods') }} as periods using (day_type, hour_of_day)
),

on_corridors as (
    select
        legs.corridor,
        observed.*,
        legs.length_m,
        sum(legs.length_m) over (partition by legs.corridor, quarter_start) as seen_m,
        observed.travel_time_s * observed.distance_m as taken,
        avg(observed.travel_time_s) over (partition by legs.corridor, segment_id, period) * observed.distance_m as usual,
        roads.length_m as segment_m
    from observed
    inner join {{ ref('corridor_segments') }} as legs using (segment_id)
    inner join {{ ref('road_segments') }} as roads using (segment_id)
),

corridor_lengths as (
    select corridor, sum(length_m) as whole_m from {{ ref('corridor_segments') }} group by corridor
),

-- A corridor's quarter is the time taken over the time usual, on the part that was driven. That must be a third of it.
quarters as not materialized (
    select
        'segment' as kind,
        segment_id as name,
        period,
        hour_number,
        travel_time_s::double as time,
        n_vehicles,
        0 as run_share
    from observed
    union all
    select
        'corridor',
        corridor,
        period,
        hour_number,
        sum(taken / segment_m) / sum(usual / segment_m),
        null,
        least(sum(distance_m) / any_value(whole_m), 1)
    from on_corridors
    inner join corridor_lengths using (corridor)
    where seen_m >= whole_m / 3
    group by corridor, period, hour_number, quarter_start
),

hours as (
    select kind, name, period, count(*) as n, sum(ln(time)) as total, sum(ln(time) ** 2) as squares
    from quarters
    group by kind, name, period, hour_number
),

-- Traffic stays much the same for an hour, and luck does not. So the correlation of quarters within an hour is the
-- share of their variance that is traffic's.
sums as (
    select
        kind,
        name,
        period,
        sum(total) / sum(n) as mean,
        sum(squares) / sum(n) - mean ** 2 as variance,
        sum(n * (n - 1)) / 2 as n_pairs,
        (sum(total ** 2 - squares) - 2 * mean * sum((n - 1) * total)) / nullif(2 * n_pairs, 0) + mean ** 2 as covariance,
        case when variance > 1e-9 then least(greatest(covariance / variance, -1), 1) end as correlation
    from hours
    group by kind, name, period
),

-- A road keeps the correlation of all roads, but for what its own differs by more than chance.
shares as (
    select
        *,
        coalesce(sum(n_pairs * correlation) over roads / (sum(n_pairs) over roads + 1000), 0) as usual,
        coalesce(sign(correlation - usual) * greatest(abs(correlation - usual) - 1 / sqrt(n_pairs), 0), 0) as own
    from sums
    window roads as (partition by kind, period)
),

spreads as (
    select
        kind,
        name,
        period,
        count(*) as n_quarters,
        avg(time) as mean,
        avg(run_share) as run_share,
        quantile_cont(time, [0.5, 0.8, 0.95]) as percentiles,
        -- One vehicle's luck is at most about 45 s, so a spread well beyond that is traffic's however briefly it lasts.
        1 - 45 ** 2 * avg(1 / n_vehicles) / nullif(((percentiles[2] - percentiles[1]) / 0.84) ** 2, 0) as beyond_luck
    from quarters
    group by kind, name, period
)

select
    kind,
    name,
    period,
    n_quarters,
    spreads.mean,
    least(greatest(usual + own, beyond_luck, 0), 1) as traffic_share,
    -- Along a corridor, luck at its many signals is part of what a driver must plan for. One whole run's is kept.
    traffic_share + (1 - traffic_share) * run_share as kept_share,
    spreads.mean + sqrt(kept_share) * (percentiles[1] - spreads.mean) as p50,
    spreads.mean + sqrt(kept_share) * (percentiles[2] - spreads.mean) as p80,
    spreads.mean + sqrt(kept_share) * (percentiles[3] - spreads.mean) as p95
from spreads
inner join shares using (kind, name, period)
