daily: true
unique: [segment_id, quarter_start]
columns:
  segment_id:
  quarter_start:
  day_type:
  hour_of_day:
  travel_time_s:
    type: FLOAT
    description: Time to drive the whole segment at the pace of the passes, less dwell at bus stops.
    not_null: true
    range: [0, null]
  distance_m: {type: FLOAT, description: Distance that the passes covered.}
  n_vehicles: {type: INTEGER, description: Vehicles that made them.}
