"""Every table the pipeline writes, each after those that it reads, and each column described once."""

from dataclasses import dataclass

import pyarrow as pa

TYPES = {
    "VARCHAR": pa.string(),
    "DOUBLE": pa.float64(),
    "FLOAT": pa.float32(),
    "INTEGER": pa.int32(),
    "BIGINT": pa.int64(),
    "BIGINT[]": pa.list_(pa.int64()),
    "VARCHAR[]": pa.list_(pa.string()),
    "BOOLEAN": pa.bool_(),
    "DATE": pa.date32(),
    "TIMESTAMPTZ": pa.timestamp("us", "UTC"),
    "GEOMETRY": pa.binary(),
}


@dataclass(frozen=True)
class Column:
    name: str
    type: str
    description: str
    is_personal: bool = False
    """Whether it can name a vehicle or a person. `stc forget` removes what has such a column or takes its values."""


@dataclass(frozen=True)
class Table:
    """A daily table also has a `day` column, which comes from its folder's name."""

    name: str
    group: str
    description: str
    columns: tuple[Column, ...]
    is_daily: bool = True

    @property
    def is_personal(self) -> bool:
        return any(column.is_personal for column in self.columns)

    @property
    def arrow_schema(self) -> pa.Schema:
        return pa.schema([(column.name, TYPES[column.type]) for column in self.columns])


DAY = Column("day", "DATE", "Local date in the project's time zone.")
SEGMENT = Column("segment_id", "VARCHAR", "The directed road segment.")
UPSTREAM = Column("upstream_id", "VARCHAR", "A segment from which traffic reaches `segment_id`.")
VEHICLE = Column("vehicle_id", "VARCHAR", "The vehicle, as the input spells it.", is_personal=True)
RECORDED = Column("recorded_at", "TIMESTAMPTZ", "When the position was taken.")
INTERVAL = Column("interval_start", "TIMESTAMPTZ", "Start of the interval.")
WINDOW = Column("window_start", "TIMESTAMPTZ", "Start of the window of `completion.window` intervals.")
LAG = Column("lag_intervals", "INTEGER", "Whole intervals that traffic takes from the upstream segment to this one.")
REPORTED = Column("speed_kmh", "FLOAT", "Speed that the vehicle reported; NULL if it gave none.")
TRIP = Column("trip_ref", "VARCHAR", "The trip that the record names, if any. Between trips, a vehicle lays over.")
JOURNEY = Column("journey_start", "VARCHAR", "That trip's start date and time, as far as the record gives them.")
CORRIDOR = Column("corridor", "VARCHAR", "Its name in stc.toml.")
# Files are often named after vehicles.
SOURCE_FILE = Column("source_file", "VARCHAR", "The trace file.", is_personal=True)
AS_OF = Column("as_of", "TIMESTAMPTZ", "The time of the tick.")
EVENT_COLUMNS = (
    Column("segment_id", "VARCHAR", "Its head: the segment furthest downstream."),
    Column("name", "VARCHAR", "The head's street."),
    Column("started_at", "TIMESTAMPTZ", "Start of its first interval."),
    Column("ended_at", "TIMESTAMPTZ", "End of its last; NULL while it is going on."),
    Column("max_queue_m", "FLOAT", "The most road that was jammed at once, in all its branches."),
    Column("min_speed_kmh", "FLOAT", "Its lowest speed."),
    Column("max_delay_s", "FLOAT", "Time lost over all that road at its worst, against the day's medians."),
    Column("fleet_delay_s", "FLOAT", "Time that the fleet's slow vehicles together lost in it."),
    Column("n_vehicles", "INTEGER", "Vehicles that lost time in it."),
    Column(
        "is_recurring",
        "BOOLEAN",
        "Whether half of the earlier days of this type were slow there then; NULL if none had a vehicle there.",
    ),
    Column("segment_ids", "VARCHAR[]", "All of its segments, the head first."),
    Column("excess_delay_s", "FLOAT", "Time that the fleet lost in it beyond what is usual there and then."),
    Column("probability", "FLOAT", "The chance that it was a real jam."),
)

_TABLES = (
    Table(
        "road_segments",
        "network",
        "One row per directed segment.",
        (
            SEGMENT,
            Column("from_node", "VARCHAR", "The junction where it starts."),
            Column("to_node", "VARCHAR", "The junction where it ends."),
            Column("length_m", "DOUBLE", "Length along the geometry."),
            Column("name", "VARCHAR", "Street name."),
            Column("road_class", "VARCHAR", "Class of road, in OpenStreetMap's words where they can be told."),
            Column("speed_limit_kmh", "DOUBLE", "Posted limit, else a default for the class."),
            Column("osm_way_id", "BIGINT", "The OpenStreetMap way, if known."),
            Column("osm_node_ids", "BIGINT[]", "Every OpenStreetMap node in the direction of travel, if known."),
            Column("geometry", "GEOMETRY", "A line in WGS 84, in the direction of travel."),
            Column("lanes", "INTEGER", "Lanes of the whole roadway, if known."),
            Column("is_tunnel", "BOOLEAN", "Whether it is known to run underground."),
            Column("banned_turns", "VARCHAR[]", "Segments that may not be entered from it; NULL if none."),
            Column(
                "is_limit_posted", "BOOLEAN", "Whether the map gives the limit. If not, it is assumed from the class."
            ),
            Column("daily_volume", "DOUBLE", "Vehicles a day in this direction, if the network has volumes."),
        ),
        is_daily=False,
    ),
    Table(
        "segment_names",
        "network",
        "One row per directed segment: what to call it and its ends. No value is NULL.",
        (
            SEGMENT,
            Column("label", "VARCHAR", "Its street's name, or such as `Ramp to US 101` if it has none."),
            Column("heading", "VARCHAR", "Such as `Northbound`."),
            Column("from_street", "VARCHAR", "Another street at its start, or else the nearest."),
            Column("to_street", "VARCHAR", "Another street at its end, or else the nearest."),
        ),
        is_daily=False,
    ),
    Table(
        "zone_segments",
        "network",
        "One row per zone and segment in it; empty without `zones.path`.",
        (
            Column("zone", "VARCHAR", "The zone's name."),
            SEGMENT,
            Column("length_m", "DOUBLE", "Length of the segment within the zone."),
        ),
        is_daily=False,
    ),
    Table(
        "calendar",
        "network",
        "One row per day from 1990 to 2069.",
        (
            DAY,
            Column("day_type", "VARCHAR", "`weekday` or `weekend`. A holiday counts as `weekend`."),
            Column("holiday", "VARCHAR", "The holiday's name; NULL on other days."),
        ),
        is_daily=False,
    ),
    Table(
        "upstream_pairs",
        "network",
        "One row per pair of segments whose distance in metres, times the intersections between them, is at most d_A.",
        (
            UPSTREAM,
            SEGMENT,
            Column("distance_m", "DOUBLE", "Shortest lawful drive from centre to centre."),
            Column("n_intersections", "INTEGER", "Intersections on that drive."),
        ),
        is_daily=False,
    ),
    Table(
        "raw_traces",
        "traces",
        "One row per accepted record.",
        (
            VEHICLE,
            RECORDED,
            Column("lon", "DOUBLE", "WGS 84 longitude."),
            Column("lat", "DOUBLE", "WGS 84 latitude."),
            REPORTED,
            Column("heading_deg", "FLOAT", "Reported heading, clockwise from north; NULL if it gave none."),
            Column(
                "speed_fault",
                "VARCHAR",
                "Why its reported speed was set aside: `frozen_speed`, `unset_speed`, `impossible_speed` or "
                "`unscaled_speed`.",
            ),
            TRIP,
            Column("trace_file", "VARCHAR", "The file that gave it; NULL if that was gone before release 0.3.0."),
            Column("trace_digest", "VARCHAR", "A digest of that file's content, as it was then."),
            Column("route_ref", "VARCHAR", "The route that the record names, if any."),
            JOURNEY,
            Column("fix_error_m", "FLOAT", "The accuracy that the fix claims, or its HDOP as metres."),
            Column("tracker_unit", "VARCHAR", "The unit in which its speed was read."),
            Column("tracker_clock_s", "INTEGER", "Seconds by which its clock was ahead. They have been taken off."),
            Column(
                "tracker_faults", "VARCHAR", "What else was found wrong with its tracker that day; see vehicle_days."
            ),
        ),
    ),
    Table(
        "rejected_records",
        "traces",
        "One row per refused input row. `day` is NULL where the row has no usable time.",
        (
            SOURCE_FILE,
            Column("row_number", "BIGINT", "Position among the file's data rows, from 1."),
            Column("reason", "VARCHAR", "Why it was refused."),
        ),
    ),
    Table(
        "matched_points",
        "matching",
        "One row per row of raw_traces.",
        (
            VEHICLE,
            RECORDED,
            Column("segment_id", "VARCHAR", "The segment it was on; NULL if unmatched."),
            Column("offset_m", "FLOAT", "Distance from the segment's start."),
            Column("error_m", "FLOAT", "Distance from the fix to the segment."),
            Column(
                "status", "VARCHAR", "`matched`, `parked`, or why unmatched: `off_network`, `outlier`, `other_mode`."
            ),
            REPORTED,
            Column("step_m", "FLOAT", "Distance driven since the trip's previous record; NULL where a trip starts."),
            Column("step_s", "DOUBLE", "Time since that record."),
            Column("previous_segment_id", "VARCHAR", "The segment of that record."),
            Column("previous_offset_m", "FLOAT", "Its offset."),
            TRIP,
            JOURNEY,
        ),
    ),
    Table(
        "vehicle_stops",
        "matching",
        "One row per wait that was the vehicle's own, and so gave no speed.",
        (
            VEHICLE,
            Column("segment_id", "VARCHAR", "The segment on or beside which it waited."),
            Column("started_at", "TIMESTAMPTZ", "Its first record."),
            Column("ended_at", "TIMESTAMPTZ", "Its last record."),
            Column("duration_s", "FLOAT", "The time between them."),
            Column(
                "reason",
                "VARCHAR",
                "`trip_change`, `value_change`, `off_road`, `long`, `passed`, `rank`, `turned_back` or `alone`.",
            ),
        ),
    ),
    Table(
        "vehicle_days",
        "matching",
        "One row per vehicle with accepted records: its tracker, and its pace against the fleet's.",
        (
            VEHICLE,
            Column("n_records", "INTEGER", "Its accepted records."),
            Column("period_s", "FLOAT", "The median time between them."),
            Column("speed_unit", "VARCHAR", "The unit in which its speeds were read; NULL if it gave none."),
            Column("clock_error_s", "INTEGER", "Seconds by which its clock was ahead, by the times of receipt."),
            Column("matched_share", "FLOAT", "Share of its records that lie on a segment."),
            Column(
                "pace_ratio", "FLOAT", "Its time over the other vehicles', on the same roads in the same quarter hour."
            ),
            Column("faults", "VARCHAR", "What is wrong with it, joined by commas; NULL if nothing is."),
            Column("is_set_aside", "BOOLEAN", "Whether it is `too_slow` or `too_fast`, and so gave no speeds."),
        ),
    ),
    Table(
        "traversals",
        "matching",
        "One row per pass of a vehicle over a segment or part of it.",
        (
            VEHICLE,
            SEGMENT,
            Column("entered_at", "TIMESTAMPTZ", "When the pass began. This is estimated between two records."),
            Column("left_at", "TIMESTAMPTZ", "When it ended."),
            Column("distance_m", "FLOAT", "Distance driven on the segment."),
            Column("known_at", "TIMESTAMPTZ", "Time of the record that revealed the end of the pass."),
            Column("step_s", "FLOAT", "Time from the record before that one: the shorter, the surer the pass."),
            Column("live_time_s", "FLOAT", "Its duration less dwell, as judged at `known_at` without later steps."),
            Column("dwell_s", "FLOAT", "Part of its duration spent at bus stops; 0 without `traces.gtfs`."),
            Column(
                "is_traffic", "BOOLEAN", "Whether it meets `measure.where`, and so counts in full towards the speeds."
            ),
        ),
    ),
    Table(
        "stop_calls",
        "matching",
        "One row per bus and stop that it served or passed; empty without `traces.gtfs`.",
        (
            VEHICLE,
            Column("trip_id", "VARCHAR", "The trip in the static feed; NULL if the records name none of its trips."),
            Column("route_id", "VARCHAR", "That trip's route."),
            Column("direction_id", "VARCHAR", "Its direction."),
            Column("stop_id", "VARCHAR", "The stop."),
            Column("stop_name", "VARCHAR", "Its name."),
            Column("stop_number", "INTEGER", "Its place among the trip's stops, from 1."),
            Column("arrived_at", "TIMESTAMPTZ", "When the bus reached it."),
            Column("departed_at", "TIMESTAMPTZ", "When it left."),
            Column("dwell_s", "FLOAT", "The time between. A wait at a signal right by the stop is part of it."),
            JOURNEY,
            Column("previous_stop_id", "VARCHAR", "The trip's stop before; NULL if a layover or a gap lay between."),
            Column("running_s", "FLOAT", "Time from leaving that stop to reaching this one."),
            Column("scheduled_s", "FLOAT", "The time that the timetable allows for that."),
        ),
    ),
    Table(
        "stop_legs",
        "matching",
        "One row per route and pair of consecutive stops: the way that its median trip drove.",
        (
            Column("route_id", "VARCHAR", "The route."),
            Column("from_stop_id", "VARCHAR", "The stop left."),
            Column("to_stop_id", "VARCHAR", "The next stop."),
            Column("distance_m", "FLOAT", "Distance along the roads."),
            Column("geometry", "GEOMETRY", "That way, as a line in WGS 84."),
        ),
    ),
    Table(
        "network_gaps",
        "matching",
        "One row per place where several vehicles drove although the map has no way for them.",
        (
            Column("kind", "VARCHAR", "`missing_road`, or `against_oneway`."),
            Column("lon", "DOUBLE", "The middle of the place, to about 100 m."),
            Column("lat", "DOUBLE", "Its latitude."),
            Column("segment_id", "VARCHAR", "The one-way segment; for a missing road, the nearest."),
            Column("name", "VARCHAR", "That segment's street."),
            Column("length_m", "FLOAT", "How far the place reaches."),
            Column("n_vehicles", "INTEGER", "Vehicles that drove there."),
            Column("n_records", "INTEGER", "Their records."),
        ),
    ),
    Table(
        "interval_speeds",
        "measurement",
        "One row per segment and interval with any evidence.",
        (
            SEGMENT,
            INTERVAL,
            Column("speed_kmh", "DOUBLE", "Mean of the records' instant and between-record speeds."),
            Column("n_records", "INTEGER", "Records that gave a speed."),
            Column("n_vehicles", "INTEGER", "Vehicles those records came from."),
            Column("is_covered", "BOOLEAN", "Whether `n_records` reaches N_thr."),
        ),
    ),
    Table(
        "probe_evidence",
        "measurement",
        "One row per segment, interval, fleet fold and delay: the sums that `stc_plus` learns from.",
        (
            SEGMENT,
            INTERVAL,
            Column("fold", "INTEGER", "One of five parts of the fleet, by a hash of the vehicle's id."),
            Column("delay_intervals", "INTEGER", "Intervals until the record that revealed this evidence."),
            Column("n_reports", "FLOAT", "Vehicles that reported a speed here."),
            Column("report_time_s", "FLOAT", "Time that those reports stand for. Only timed reports count."),
            Column("report_distance_m", "FLOAT", "Reported speeds times that time."),
            Column("n_passes", "FLOAT", "Passes, each counted by its share of time in the interval."),
            Column("pass_time_s", "FLOAT", "Time they spent on the segment."),
            Column("pass_distance_m", "FLOAT", "Distance they drove on it."),
            Column("pass_weight", "FLOAT", "Like `n_passes`, but a vehicle that seldom reports counts less."),
            Column("live_time_s", "FLOAT", "Like `pass_time_s`, from `traversals.live_time_s`."),
            Column("n_vehicles", "FLOAT", "Different vehicles that made those passes, if they meet `measure.where`."),
        ),
    ),
    Table(
        "pace_sums",
        "measurement",
        "One row per segment and half hour with any driving: what later days learn the usual speeds from.",
        (
            SEGMENT,
            Column("clock_s", "INTEGER", "Start of the half hour on the local clock, in seconds after 00:00."),
            Column("free_time_s", "FLOAT", "Time driven outside jams. A long lone stop counts only in part."),
            Column("free_distance_m", "FLOAT", "Distance driven outside jams."),
            Column("jammed_distance_m", "FLOAT", "Distance driven in jams."),
        ),
    ),
    Table(
        "model_layers",
        "speeds",
        "One row per layer of `stc_plus` and lead time: its strength, as fitted on the day's held-out vehicles.",
        (
            Column("layer", "VARCHAR", "Its window and its group of roads, such as `clock_street`."),
            Column("position", "INTEGER", "Its place in the ladder, from 1 at the top."),
            Column("lead_s", "INTEGER", "How far ahead it forecasts; 0 for now; NULL for the whole day in hindsight."),
            Column("prior_s", "DOUBLE", "Seconds of driving at which the layer applies half of what it measures."),
            Column("memory_s", "DOUBLE", "Time over which evidence fades to 37%; NULL if it does not fade."),
            Column("weight", "DOUBLE", "Share of its effect that is applied. It is 1 except for the neighbours."),
            Column("gain", "DOUBLE", "Share of the held-out vehicles' deviance that it removed."),
            Column("error", "DOUBLE", "Their mean error after it, as a share of their time; NULL if not fitted."),
        ),
    ),
    Table(
        "lag_tables",
        "measurement",
        "One row per upstream pair and window with tracked vehicles.",
        (
            UPSTREAM,
            SEGMENT,
            WINDOW,
            LAG,
            Column("travel_time_s", "DOUBLE", "Mean time from centre to centre."),
            Column("n_vehicles", "INTEGER", "Vehicles tracked."),
        ),
    ),
    Table(
        "correlation_windows",
        "measurement",
        "One row per upstream pair and window with enough observed speeds.",
        (
            UPSTREAM,
            SEGMENT,
            WINDOW,
            LAG,
            Column("correlation", "DOUBLE", "Pearson correlation of the two segments' speeds at that lag."),
            Column("n_intervals", "INTEGER", "Intervals in which both were covered."),
        ),
    ),
    Table(
        "completed_speeds",
        "speeds",
        "One row per segment and interval, without gaps.",
        (
            SEGMENT,
            INTERVAL,
            Column("speed_kmh", "FLOAT", "Estimated mean speed of traffic."),
            Column("speed_low_kmh", "FLOAT", "Lower end of an 80% band; NULL under the published method."),
            Column("speed_high_kmh", "FLOAT", "Upper end of that band."),
            Column(
                "source",
                "VARCHAR",
                "The best evidence behind it: `measured` (a covered cell), `traversed` (a vehicle passed), "
                "`correlated` (recent speeds here or on linked segments), `history` (this segment at other times) "
                "or `default` (similar roads, or the limit).",
            ),
            Column("jam_probability", "FLOAT", "Chance that the road was jammed; NULL under the published method."),
        ),
    ),
    Table(
        "pair_correlations",
        "speeds",
        "One row per near upstream pair that the day's passes correlate; empty under the published method.",
        (
            UPSTREAM,
            SEGMENT,
            Column("lag_intervals", "INTEGER", "Intervals by which upstream leads; negative if a queue grows back."),
            Column("correlation", "FLOAT", "Correlation of different vehicles' delays on the two, at that lag."),
            Column("n_intervals", "INTEGER", "Intervals with a pass on both."),
        ),
    ),
    Table(
        "predicted_speeds",
        "speeds",
        "One row per segment and interval: the forecast made when the interval before it ended.",
        (
            SEGMENT,
            Column("interval_start", "TIMESTAMPTZ", "Start of the interval predicted."),
            Column("speed_kmh", "FLOAT", "Forecast mean speed."),
        ),
    ),
    Table(
        "corridor_segments",
        "answers",
        "One row per corridor and segment on it.",
        (
            CORRIDOR,
            Column("position", "INTEGER", "The segment's place along the corridor, from 1."),
            SEGMENT,
            Column("name", "VARCHAR", "Its street."),
            Column("start_m", "DOUBLE", "Distance along the corridor at which it is entered."),
            Column("length_m", "DOUBLE", "Distance driven on it. The first and last may be driven in part."),
            Column("offset_m", "DOUBLE", "Distance along the segment at which it is entered."),
        ),
        is_daily=False,
    ),
    Table(
        "corridor_times",
        "answers",
        "One row per corridor and interval of departure.",
        (
            CORRIDOR,
            Column("interval_start", "TIMESTAMPTZ", "The time of departure."),
            Column("travel_time_s", "FLOAT", "Time to drive it, at each segment's speed when the drive reaches it."),
            Column("travel_time_low_s", "FLOAT", "Lower end of a band that should hold 80% of such drives."),
            Column("travel_time_high_s", "FLOAT", "Upper end of that band."),
            Column("observed_share", "FLOAT", "Share of its length that had a vehicle on it as the drive passed."),
        ),
    ),
    Table(
        "congestion_events",
        "answers",
        "One row per jam in which at least two vehicles were slow.",
        EVENT_COLUMNS,
    ),
    Table(
        "live_speeds",
        "live",
        "One row per segment and interval, from the last one that has ended to the horizon. Each tick replaces it.",
        (
            SEGMENT,
            INTERVAL,
            AS_OF,
            Column("speed_kmh", "FLOAT", "Estimated or forecast mean speed of traffic."),
            Column("speed_low_kmh", "FLOAT", "Lower end of an 80% band; NULL under the published method."),
            Column("speed_high_kmh", "FLOAT", "Upper end of that band."),
            Column("typical_speed_kmh", "FLOAT", "The speed that the earlier days alone would lead one to expect."),
            Column("source", "VARCHAR", "As in completed_speeds. `history` and `default` mean no recent evidence."),
            Column("jam_probability", "FLOAT", "Chance that the road is jammed; NULL under the published method."),
            Column("newest_record_at", "TIMESTAMPTZ", "The fleet's newest record; NULL if none since yesterday began."),
            Column(
                "pooled_speed_kmh",
                "FLOAT",
                "With `publish.min_vehicles` above 1: the mean of that many vehicles in the last whole ten minutes.",
            ),
        ),
        is_daily=False,
    ),
    Table(
        "live_events",
        "live",
        "One row per jam that is going on, with `ended_at` NULL. Each tick replaces it.",
        (*EVENT_COLUMNS, AS_OF),
        is_daily=False,
    ),
)
TABLES = {table.name: table for table in _TABLES}
