daily: true
unique: [segment_id, quarter_start]
columns:
  segment_id:
  quarter_start:
  day_type:
  hour_of_day:
  travel_time_s:
    type: FLOAT
    description: Mean time to drive the segment in the measured intervals.
    not_null: true
    range: [0, null]
