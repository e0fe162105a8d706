window_days: 28
unique: [corridor, period]
columns:
  corridor:
  period:
  n_quarters: {type: INTEGER, description: Quarters of an hour behind the row.}
  observed_share: {type: FLOAT, description: Mean of that of corridor_times.}
  free_flow_time_s: {type: FLOAT, description: "15th percentile of the corridor's own 15-minute times. It is not the sum of `free_flow_speeds`, which `stc summary` uses."}
  p50_time_s: {type: FLOAT, description: Median of those of the period.}
  p80_time_s: {type: FLOAT, description: Their 80th percentile.}
  p95_time_s: {type: FLOAT, description: Their 95th percentile.}
  travel_time_index: {type: FLOAT, description: Mean travel time over free-flow time., not_null: true, range: [0, null]}
  planning_time_index: {type: FLOAT, description: 95th percentile over free-flow time.}
  lottr: {type: FLOAT, description: "80th over 50th percentile, to two decimals.", range: [1, null]}
