window_days: 28
split_by: hour_of_day
unique: [segment_id, day_type, hour_of_day]
columns:
  segment_id:
  day_type:
  hour_of_day: {type: INTEGER, description: "Hour on the local clock, from 0 to 23."}
  speed_kmh: {type: FLOAT, description: Harmonic mean of that hour's speed over the days., not_null: true, range: [1, 300]}
  p15_speed_kmh: {type: FLOAT, description: "Its 15th percentile over the days: a bad day."}
  p50_speed_kmh: {type: FLOAT, description: Its median.}
  p85_speed_kmh: {type: FLOAT, description: "Its 85th percentile: a good day. This is not the 85th percentile of vehicles, which `speeding` has."}
  free_flow_kmh:
  n_hours: {type: INTEGER, description: "Hours behind the row, one a day."}
  measured_share: {type: FLOAT, description: Share of their intervals that were measured., range: [0, 1]}
