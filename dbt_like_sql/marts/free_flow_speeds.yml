window_days: 28
unique: [segment_id]
columns:
  segment_id: {references: road_segments.segment_id}
  free_flow_kmh:
    type: FLOAT
    description: The 85th percentile of the segment's hourly speeds.
    not_null: true
    range: [1, 300]
  n_hours:
    type: INTEGER
    description: Hours behind it. Hours of nothing but defaults do not count; with no others, the fastest is taken.
