-- One row per segment: its speed when traffic is light. Every command and page measures delay against this.

with hourly as (
    select * from {{ ref('hourly_speeds') }}
    where day in (select day from {{ ref('stg_days') }})
),

-- An hour of nothing but defaults may stand at the speed limit, which would make every real hour look congested.
informed as (
    select segment_id, speed_kmh, n_default < n_intervals as is_informed, n_measured + n_traversed > 0 as is_observed
    from hourly
),

own as (
    select
        segment_id,
        coalesce(quantile_cont(case when is_informed then speed_kmh end, 0.85), max(speed_kmh)) as own_kmh,
        count_if(is_informed) as n_hours,
        bool_or(is_observed) as is_observed
    from informed
    group by segment_id
),

-- A block that is slow all day never shows its light traffic, so it is held against the observed roads of its class
-- and limit. With fewer than ten of those it is held against its class, and then against all roads.
compared as (
    select
        own.*,
        case when own.is_observed then own.own_kmh / roads.speed_limit_kmh end as share_of_limit,
        roads.speed_limit_kmh * case
            when count(share_of_limit) over same_limit >= 10 then median(share_of_limit) over same_limit
            when count(share_of_limit) over same_class >= 10 then median(share_of_limit) over same_class
            else median(least(share_of_limit, 1)) filter (own.is_observed) over ()
        end as similar_kmh
    from own
    left join {{ ref('road_segments') }} as roads using (segment_id)
    window
        same_limit as (partition by roads.road_class, roads.speed_limit_kmh),
        same_class as (partition by roads.road_class)
)

select segment_id, greatest(own_kmh, 0.7 * similar_kmh) as free_flow_kmh, n_hours
from compared
order by segment_id
