window_days: 28
unique: [segment_id]
columns:
  segment_id: {type: VARCHAR, description: The directed road segment., references: road_segments.segment_id}
  name:
  n_reports: {type: INTEGER, description: Records of 5 km/h or more. A speed study wants about a hundred.}
  p85_spot_speed_kmh: {type: FLOAT, description: The speed that 85% of moving vehicles do not exceed., not_null: true}
  posted_limit_kmh: {type: FLOAT, description: The limit; NULL if the map gives none.}
  over_limit_share: {type: FLOAT, description: Share of moving vehicles above it; NULL if another limit holds at times., range: [0, 1]}
