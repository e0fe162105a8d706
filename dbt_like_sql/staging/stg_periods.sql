-- One row per type of day and hour in the periods for which the US Federal Highway Administration defines LOTTR.

select period, day_type, unnest(range(first_hour, end_hour)) as hour_of_day
from (
    values
        ('weekday_06_10', 'weekday', 6, 10),
        ('weekday_10_16', 'weekday', 10, 16),
        ('weekday_16_20', 'weekday', 16, 20),
        ('weekend_06_20', 'weekend', 6, 20)
) as periods (period, day_type, first_hour, end_hour)
