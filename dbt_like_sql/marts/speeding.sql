-- One row per segment with reported speeds: how fast moving vehicles drive there, and how many exceed its limit.

-- Days that release 0.3.0 forgot have no reported_s. Their reports count as the other days' do on average.
with reports as (
    select * from {{ ref('stg_spot_speeds') }}
    union all by name
    select null::double as reported_s where false
),

usual as (
    select coalesce(sum(reported_s) / sum(n_reports) filter (reported_s is not null), 1) as period_s
    from reports
),

speeds as (
    select
        segment_id,
        reported_kmh,
        sum(n_reports) as n_reports,
        sum(coalesce(reported_s, n_reports * period_s)) * reported_kmh as distance
    from reports, usual
    group by segment_id, reported_kmh
),

roads as (
    select * from {{ ref('road_segments') }}
),

names as (
    select * from {{ ref('stg_segments') }}
),

-- A slow vehicle, or one that reports often, leaves more reports. Weighing by distance counts each once, as a radar would.
weighed as (
    select *, distance / sum(distance) over (partition by segment_id) as share
    from speeds
),

cumulative as (
    select *, sum(share) over (partition by segment_id order by reported_kmh) as share_up_to
    from weighed
)

select
    segment_id,
    any_value(names.label) as name,
    sum(n_reports) as n_reports,
    min(reported_kmh) filter (share_up_to >= 0.85 - 1e-9) as p85_spot_speed_kmh,
    case when is_limit_posted then speed_limit_kmh end as posted_limit_kmh,
    case
        when is_limit_posted and is_limit_conditional is not true
            then round(sum(share * (reported_kmh > round(speed_limit_kmh))::integer), 4)
    end as over_limit_share
from cumulative
inner join roads using (segment_id)
inner join names using (segment_id)
group by segment_id, is_limit_posted, is_limit_conditional, speed_limit_kmh
order by segment_id
