-- One row per corridor and FHWA reporting period. Its mean time is estimated, and its spread is observed.

with times as (
    select *
    from {{ ref('corridor_times') }}
    inner join {{ ref('stg_intervals') }} as intervals using (interval_start)
    where intervals.day in (select day from {{ ref('stg_days') }})
),

quarters as (
    select corridor, day_type, hour_of_day, quarter_start, avg(travel_time_s) as time_s, avg(observed_share) as observed_share
    from times
    group by all
),

free_flow as (
    select corridor, quantile_cont(time_s, 0.15) as time_s
    from quarters
    group by all
),

spread as (
    select
        corridor,
        period,
        count(*) as n_quarters,
        avg(observed_share) as observed_share,
        avg(time_s) as mean_s,
        quantile_cont(time_s, [0.5, 0.8, 0.95]) as percentiles
    from quarters
    inner join {{ ref('stg_periods') }} using (day_type, hour_of_day)
    group by all
),

-- Estimates are smoother than traffic, so the passes' own spread is taken wherever it is wider.
widened as (
    select
        spread.*,
        case
            when observed.n_quarters >= 10 and observed.p80 / observed.p50 > percentiles[2] / percentiles[1]
            then list_transform([observed.p50, observed.p80, observed.p95], lambda time: mean_s * time / observed.mean)
            else percentiles
        end as times_s
    from spread
    left join {{ ref('stg_spreads') }} as observed
        on observed.kind = 'corridor' and observed.name = spread.corridor and observed.period = spread.period
)

select
    corridor,
    period,
    n_quarters,
    observed_share,
    free_flow.time_s as free_flow_time_s,
    times_s[1] as p50_time_s,
    times_s[2] as p80_time_s,
    greatest(times_s[3], percentiles[3]) as p95_time_s,
    mean_s / free_flow_time_s as travel_time_index,
    p95_time_s / free_flow_time_s as planning_time_index,
    round(p80_time_s / p50_time_s, 2) as lottr
from widened
inner join free_flow using (corridor)
order by corridor, period
