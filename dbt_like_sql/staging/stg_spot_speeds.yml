daily: true
unique: [segment_id, reported_kmh]
columns:
  segment_id:
  reported_kmh: {type: INTEGER, description: "The reported speed, rounded."}
  n_reports: {type: INTEGER, description: Records that reported it.}
  reported_s: {type: DOUBLE, description: The driving time that those records stand for.}
