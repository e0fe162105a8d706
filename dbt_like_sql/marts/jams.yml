window_days: 28
columns:
  rank: {type: INTEGER, description: "1 for the most delay beyond the usual, weighed by the chance that it is real."}
  segment_id: {type: VARCHAR, description: The head of the queue.}
  name: {type: VARCHAR, description: The head's street.}
  heading:
  to_street:
  started_at:
  ended_at:
  max_queue_m:
  min_speed_kmh:
  fleet_delay_s:
  excess_delay_s:
  probability:
  n_vehicles: {type: INTEGER, description: The most vehicles that lost time in it on one day.}
  is_recurring:
  segment_ids: {type: "VARCHAR[]", description: All of its segments.}
