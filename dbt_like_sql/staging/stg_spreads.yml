window_days: 28
unique: [kind, name, period]
columns:
  kind: {type: VARCHAR, description: "`segment` or `corridor`."}
  name: {type: VARCHAR, description: "The segment's id, or the corridor's name."}
  period:
  n_quarters: {type: INTEGER, description: Quarters of an hour with passes.}
  mean: {type: DOUBLE, description: "Their mean time: in seconds for a segment, and as a share of the usual for a corridor."}
  traffic_share: {type: DOUBLE, description: "Share of their variance that is traffic's, and not one driver's luck.", range: [0, 1]}
  kept_share: {type: DOUBLE, description: "Share that is kept: that, and for a corridor the luck of one whole run too."}
  p50: {type: DOUBLE, description: "Their median, drawn towards the mean until only that share of the variance is left."}
  p80: {type: DOUBLE, description: "Their 80th percentile, likewise."}
  p95: {type: DOUBLE, description: "Their 95th percentile, likewise."}
