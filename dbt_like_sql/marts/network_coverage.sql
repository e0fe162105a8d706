-- One row per hour and class of road: how much of the network the fleet saw.

with hourly as (
    select * from {{ ref('hourly_speeds') }}
),

segments as (
    select * from {{ ref('stg_segments') }}
)

select
    hourly.hour_start,
    segments.road_class,
    count(*) as n_segments,
    sum(segments.length_m) / 1000 as length_km,
    sum(hourly.n_intervals) as n_cells,
    sum(hourly.n_measured) / sum(hourly.n_intervals) as measured_share,
    sum(hourly.n_traversed) / sum(hourly.n_intervals) as traversed_share,
    sum(hourly.n_default) / sum(hourly.n_intervals) as default_share,
    sum(hourly.fleet_distance_m) / 1000 as fleet_distance_km,
    sum(segments.length_m) / sum(segments.length_m / hourly.speed_kmh) as speed_kmh
from hourly
inner join segments using (segment_id)
group by all
order by hourly.hour_start, segments.road_class
