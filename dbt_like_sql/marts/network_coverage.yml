daily: true
unique: [hour_start, road_class]
columns:
  hour_start:
  road_class:
  n_segments: {type: INTEGER, description: Directed segments of the class.}
  length_km: {type: DOUBLE, description: Their total length.}
  n_cells: {type: BIGINT, description: Segments times intervals; the weight for averaging the shares.}
  measured_share: {type: DOUBLE, description: "Share of the cells whose `source` is `measured`.", range: [0, 1]}
  traversed_share: {type: DOUBLE, description: "Share whose `source` is `traversed`.", range: [0, 1]}
  default_share: {type: DOUBLE, description: "Share whose `source` is `default`.", range: [0, 1]}
  fleet_distance_km: {type: DOUBLE, description: Distance the fleet drove on them.}
  speed_kmh: {type: FLOAT, description: Their total length over the time it takes to drive them all.}
