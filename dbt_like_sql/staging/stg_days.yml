window_days: 28
unique: [day]
columns:
  day: {type: DATE, description: The day., not_null: true}
  fleet_time_s: {type: DOUBLE, description: "Time that the fleet drove. This, or the cells measured, is at least a fiftieth of the busiest day's."}
