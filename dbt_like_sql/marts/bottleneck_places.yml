unique: [segment_id]
columns:
  rank: {type: INTEGER, description: 1 for the most delay.}
  segment_id: {type: VARCHAR, description: "The head of the queue.", references: road_segments.segment_id}
  name:
  from_street: {type: VARCHAR, description: The street that crosses nearest its tail.}
  to_street: {type: VARCHAR, description: The street that crosses at its head.}
  length_m: {type: FLOAT, description: Of all its segments.}
  delay_min_per_day: {type: FLOAT, description: Minutes a day that the fleet lost on all of them.}
  delay_min_per_km: {type: FLOAT, description: The same for each km.}
  delay_s_per_pass: {type: FLOAT, description: Mean loss of one vehicle over all its segments.}
  worst_hour: {type: INTEGER, description: That of its worst segment.}
  worst_speed_kmh:
  segment_ids: {type: "VARCHAR[]", description: "Its segments, from the head back."}
  first_day:
  last_day:
