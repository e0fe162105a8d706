window_days: 28
unique: [segment_id]
columns:
  rank: {type: INTEGER, description: 1 for the most delay., not_null: true}
  segment_id: {references: road_segments.segment_id}
  name:
  from_street:
  to_street:
  road_class:
  delay_min_per_day:
    type: FLOAT
    description: Minutes a day that the fleet's vehicles together lost against free flow.
    not_null: true
    range: [0, null]
  delay_s_per_pass: {type: FLOAT, description: Mean loss of one vehicle over the whole segment.}
  passes_per_day: {type: FLOAT, description: "The fleet's distance a day, in lengths of the segment."}
  worst_hour: {type: INTEGER, description: The hour of the day with the most delay., range: [0, 23]}
  worst_speed_kmh: {type: FLOAT, description: The fleet's mean speed in that hour.}
  free_flow_kmh:
  first_day: {type: DATE, description: First of the days counted.}
  last_day: {type: DATE, description: Last of the days counted.}
  delay_min_per_km: {type: FLOAT, description: "The daily delay for each km, which does not favour long segments."}
