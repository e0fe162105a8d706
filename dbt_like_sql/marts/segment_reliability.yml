window_days: 28
unique: [segment_id, period]
columns:
  segment_id: {references: road_segments.segment_id}
  name: {type: VARCHAR, description: Street name.}
  period:
  n_quarters: {type: INTEGER, description: Quarters of an hour with passes. Few make the indices unsure.}
  free_flow_time_s: {type: FLOAT, description: Travel time at the free-flow speed.}
  p50_time_s: {type: FLOAT, description: Median of the 15-minute travel times.}
  p80_time_s: {type: FLOAT, description: Their 80th percentile.}
  p95_time_s: {type: FLOAT, description: Their 95th percentile.}
  travel_time_index: {type: FLOAT, description: Mean travel time over free-flow time., not_null: true, range: [0, null]}
  planning_time_index: {type: FLOAT, description: 95th percentile over free-flow time., range: [0, null]}
  lottr:
    type: FLOAT
    description: "Level of travel time reliability: 80th over 50th percentile, to two decimals. Under 1.50 is reliable."
    not_null: true
    range: [1, null]
  traffic_share:
