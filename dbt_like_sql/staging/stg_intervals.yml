daily: true
unique: [interval_start]
columns:
  interval_start:
  quarter_start: {type: TIMESTAMPTZ, description: Start of the quarter of an hour on the local clock.}
  hour_start: {type: TIMESTAMPTZ, description: Start of the hour on the local clock.}
  hour_of_day: {type: INTEGER, description: "That hour, from 0 to 23.", range: [0, 23]}
  day_type:
