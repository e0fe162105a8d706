-- One row per segment and FHWA reporting period in which vehicles drove it. Luck at signals is taken out.

with spreads as (
    select * rename (name as segment_id) from {{ ref('stg_spreads') }}
    where kind = 'segment'
),

free_flow as (
    select * from {{ ref('free_flow_speeds') }}
),

segments as (
    select * from {{ ref('stg_segments') }}
)

select
    spreads.segment_id,
    segments.name,
    spreads.period,
    spreads.n_quarters,
    3.6 * segments.length_m / free_flow.free_flow_kmh as free_flow_time_s,
    spreads.p50 as p50_time_s,
    spreads.p80 as p80_time_s,
    spreads.p95 as p95_time_s,
    spreads.mean / free_flow_time_s as travel_time_index,
    p95_time_s / free_flow_time_s as planning_time_index,
    -- To the nearest hundredth, as 23 CFR 490.511 has it, so that 1.496 is not counted as under 1.50.
    round(p80_time_s / p50_time_s, 2) as lottr,
    spreads.traffic_share
from spreads
inner join segments using (segment_id)
inner join free_flow using (segment_id)
order by spreads.segment_id, spreads.period
