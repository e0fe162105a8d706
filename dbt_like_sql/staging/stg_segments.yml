unique: [segment_id]
columns:
  segment_id: {not_null: true}
  name:
  from_street: {type: VARCHAR, description: Another street at its start; the first in alphabetical order.}
  to_street: {type: VARCHAR, description: Another street at its end.}
  road_class: {type: VARCHAR, description: "Class of road, or `unknown`.", not_null: true}
  length_m: {not_null: true, range: [0, null]}
