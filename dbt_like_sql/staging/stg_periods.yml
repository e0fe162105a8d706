unique: [day_type, hour_of_day]
columns:
  period:
    type: VARCHAR
    description: "`weekday_06_10`, `weekday_10_16`, `weekday_16_20` or `weekend_06_20`, in local hours."
  day_type: {type: VARCHAR, description: "`weekday` or `weekend`."}
  hour_of_day: {type: INTEGER, description: "The local hour, from 0 to 23."}
