window_days: 28
columns:
  route_id:
  direction_id:
  from_stop_id: {type: VARCHAR, description: The stop left., not_null: true}
  to_stop_id: {type: VARCHAR, description: The trip's next stop., not_null: true}
  from_stop_name: {type: VARCHAR, description: Name of the first.}
  to_stop_name: {type: VARCHAR, description: Name of the second.}
  stop_number: {type: INTEGER, description: "The first one's place among the trip's stops, to sort by."}
  day_type: {type: VARCHAR, description: "`weekday` or `weekend`."}
  hour_of_day: {type: INTEGER, description: Hour of departure on the local clock., range: [0, 23]}
  n_trips: {type: INTEGER, description: Trips behind the row.}
  running_time_s: {type: FLOAT, description: Mean time from leaving the first stop to reaching the second.}
  p50_running_time_s: {type: FLOAT, description: Its median.}
  p85_running_time_s: {type: FLOAT, description: Its 85th percentile.}
  dwell_s: {type: FLOAT, description: Mean dwell at the first stop., range: [0, null]}
  scheduled_time_s: {type: FLOAT, description: Mean time that the timetable allows. Most timetables count the dwell in it.}
  excess_time_s: {type: FLOAT, description: "Running time beyond that of the quickest tenth of trips, at any hour.", range: [0, null]}
  distance_m: {type: FLOAT, description: Distance along the roads.}
  running_speed_kmh: {type: FLOAT, description: That distance over the mean running time.}
  geometry: {type: GEOMETRY, description: "The way between the stops, as a line in WGS 84."}
