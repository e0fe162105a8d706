daily: true
split_by: segment_id
unique: [segment_id, hour_start]
columns:
  segment_id: {not_null: true, references: road_segments.segment_id}
  hour_start: {not_null: true}
  day_type:
  hour_of_day:
  speed_kmh:
    type: FLOAT
    description: Length over mean travel time, which is the harmonic mean of the intervals' speeds.
    not_null: true
    range: [1, 300]
  min_speed_kmh: {type: FLOAT, description: Speed of the slowest interval.}
  max_speed_kmh: {type: FLOAT, description: Speed of the fastest interval.}
  n_intervals: {type: INTEGER, description: Intervals that start in the hour.}
  n_measured: {type: INTEGER, description: "Those whose `source` is `measured`."}
  n_traversed: {type: INTEGER, description: "Those whose `source` is `traversed`."}
  n_default: {type: INTEGER, description: "Those whose `source` is `default`."}
  measured_share: {type: FLOAT, description: Share of the intervals that were measured., range: [0, 1]}
  fleet_distance_m: {type: FLOAT, description: Distance the fleet drove on the segment., range: [0, null]}
  fleet_time_s: {type: FLOAT, description: "Time it took to do so, less dwell at stops.", range: [0, null]}
