-- One row per segment that the fleet drove in the chosen days and hours: how far, and in what share of the hours.

select
    segment_id,
    sum(distance_m) as driven_m,
    count(distinct (day, hour_of_day)) / (len($days) * $hours_a_day) as observed_share
from stg_travel_times
where
    day in (select unnest($days))
    and n_vehicles >= $min_vehicles
    and list_bool_or(list_transform(list_zip($starts_s, $ends_s), lambda span:
        hour_of_day * 3600 + minute(quarter_start) * 60 between span[1] - 899 and span[2] - 1))
group by segment_id
