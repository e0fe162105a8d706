unique: [segment_id]
columns:
  segment_id: {not_null: true}
  name:
  from_street:
  to_street:
  road_class: {type: VARCHAR, description: "Class of road, or `unknown`.", not_null: true}
  length_m: {not_null: true, range: [0, null]}
  label:
  heading:
