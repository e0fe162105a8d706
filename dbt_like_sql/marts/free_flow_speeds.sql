-- One row per segment: its speed when traffic is light.

with hourly as (
    select * from {{ ref('hourly_speeds') }}
    where day in (select day from {{ ref('stg_days') }})
),

-- An hour of nothing but defaults may stand at the speed limit, which would make every real hour look congested.
informed as (
    select segment_id, speed_kmh, n_default < n_intervals as is_informed
    from hourly
)

select
    segment_id,
    coalesce(quantile_cont(case when is_informed then speed_kmh end, 0.85), max(speed_kmh)) as free_flow_kmh,
    count_if(is_informed) as n_hours
from informed
group by segment_id
order by segment_id
