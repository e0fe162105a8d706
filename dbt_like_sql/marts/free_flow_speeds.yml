window_days: 28
unique: [segment_id]
columns:
  segment_id: {references: road_segments.segment_id}
  free_flow_kmh:
    type: FLOAT
    description: The speed in light traffic. That is the 85th percentile of the segment's hourly speeds, but at least 70% of what similar roads give.
    not_null: true
    range: [1, 300]
  n_hours:
    type: INTEGER
    description: Hours behind it. Hours of nothing but defaults do not count; with no others, the fastest is taken.
