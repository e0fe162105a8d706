-- One row per day on which the fleet really drove. Days with only a few stray records are left out.

with days as (
    select day, sum(fleet_time_s) as fleet_time_s, sum(n_measured) as n_measured
    from {{ ref('hourly_speeds') }}
    group by day
)

select day, fleet_time_s
from days
where fleet_time_s >= 0.02 * (select max(fleet_time_s) from days) or n_measured > 0.02 * (select max(n_measured) from days)
order by day
