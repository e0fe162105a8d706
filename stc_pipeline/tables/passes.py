"""traversals, and what is found along with them: vehicle_days, stop_calls and stop_legs."""

from datetime import date

import polars as pl

from stc_pipeline.core.zones import today
from stc_pipeline.engine.pipeline import Check, Need, Pipeline, TableBuild, Verdict
from stc_pipeline.measure.buses import legs
from stc_pipeline.measure.buses.dwell import BUS_COLUMNS
from stc_pipeline.measure.delays.learning import STEP_COLUMNS
from stc_pipeline.measure.vehicles import describe_trackers, with_trackers
from stc_pipeline.stages.passes import default_delays, time_passes
from stc_pipeline.stages.timetables import StaticFeed
from stc_pipeline.store.schemas import FIRST_VEHICLE, JOURNEY, SEGMENT, VEHICLE, Column, Table
from stc_pipeline.tables.support.checks import record_of
from stc_pipeline.tables.support.declaring import ROADS, table
from stc_pipeline.tables.support.feeds import BUILT_WITH, feed_of, fleet_sources, keep_feed

TRACKER_COLUMNS = ["tracker_unit", "tracker_clock_s", "tracker_faults"]
# These leave a vehicle's records usable, and come of how a feed is polled as often as of the tracker.
EVERYDAY_FAULTS = ("stale_position", "no_fix", "other_unit")
NAMED_VEHICLES = 5


def trackers_agree(pipeline: Pipeline, day: date | None) -> Verdict:
    """The ids are read from the table, since a build's record outlasts `stc forget` and must hold none."""
    if not record_of(pipeline, "vehicle_days", day).stats["n_faulty"]:
        return Verdict(True, "no vehicle disagrees with its own positions or with the fleet")
    rows = _faulty(pipeline.store.read("vehicle_days", day)).sort("is_set_aside", descending=True, maintain_order=True)
    named = ", ".join(
        f"{name} ({faults})" for name, faults in rows.select("vehicle_id", "faults")[:NAMED_VEHICLES].rows()
    )
    counts = f"{len(rows):,} with a faulty tracker, {rows['is_set_aside'].sum():,} of them set aside"
    more = " ..." if len(rows) > NAMED_VEHICLES else ""
    return Verdict(False, f"{counts}: {named}{more}. See vehicle_days")


def timetable_agrees(pipeline: Pipeline, day: date | None) -> Verdict:
    if not record_of(pipeline, "stop_calls", day).stats.get("n_faulty"):
        return Verdict(True, "no stop seems misplaced, and no bus has the wrong trip")
    calls = pipeline.store.read("stop_calls", day)
    stops = calls.drop_nulls("stop_error_m").unique("stop_id", keep="first", maintain_order=True)
    trips = calls.drop_nulls("wrong_trip_id").unique(["vehicle_id", "wrong_trip_id"], keep="first", maintain_order=True)
    faults = {
        "stops that seem misplaced": [
            f"{stop} ({name}, by {metres:.0f} m)"
            for stop, name, metres in stops["stop_id", "stop_name", "stop_error_m"].rows()
        ],
        "buses on the wrong trip": [
            f"{bus} (claims {trip})" for bus, trip in trips["vehicle_id", "wrong_trip_id"].rows()
        ],
    }
    found = [
        f"{kind}: {', '.join(names[:NAMED_VEHICLES])}"
        + (f" and {more:,} more" if (more := len(names[NAMED_VEHICLES:])) else "")
        for kind, names in faults.items()
        if names
    ]
    return Verdict(False, f"{'; '.join(found)}. See stop_error_m and wrong_trip_id in stop_calls")


def _faulty(vehicles: pl.DataFrame) -> pl.DataFrame:
    return vehicles.filter(pl.col("faults").str.split(",").list.set_difference(EVERYDAY_FAULTS).list.len() > 0)


@table(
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
            FIRST_VEHICLE,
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
            Column("fleet", "VARCHAR", "Its name under `[fleets]`; NULL for the fleet of `[traces]`."),
        ),
    ),
    Table(
        "stop_calls",
        "matching",
        "One row per bus and stop that it served or passed; empty without `traces.gtfs`.",
        (
            VEHICLE,
            Column("trip_id", "VARCHAR", "The trip in the static feed; NULL if the bus was on none of its trips."),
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
            Column("scheduled_at", "TIMESTAMPTZ", "Its timetabled departure, or at the last stop its arrival."),
            Column("delay_s", "FLOAT", "How long after that time it was. It is negative for a bus that is early."),
            Column("holding_s", "FLOAT", "The part of the dwell in which an early bus waited for that time."),
            Column("is_timepoint", "BOOLEAN", "Whether the timetable promises that time, and does not estimate it."),
            Column("service_date", "DATE", "The day whose timetable the trip is in, also after midnight."),
            Column("n_stops", "INTEGER", "The number of the trip's last stop."),
            Column("route_name", "VARCHAR", "The route's short name, or else its long one."),
            Column("headsign", "VARCHAR", "The trip's destination, as the bus shows it."),
            Column("stop_error_m", "FLOAT", "For a misplaced stop: how far from its listed place the buses call."),
            Column("wrong_trip_id", "VARCHAR", "The trip that the bus claimed, if it was plainly serving another."),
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
    needs=(ROADS, Need("raw_traces"), Need("matched_points")),
    settings=("matching.gps_noise_m", "measure.where", "measure.max_pace_ratio"),
    sources=fleet_sources,
    revision="8",
    checks=(
        Check("vehicle_days", "trackers_agree", "No tracker is faulty or set aside.", trackers_agree, True),
        Check("stop_calls", "timetable_agrees", "Buses call where their trips' stops are.", timetable_agrees, True),
    ),
)
def traversals(build: TableBuild) -> None:
    """Times every pass over a segment, by where the day's fleet lost its time, and judges each vehicle."""
    network, feed = build.network, feed_of(build.pipeline.project, build.grid.day)
    known, built = default_delays(network, build.settings, feed), record_of(build.pipeline, "matched_points", build.day)
    columns = [*STEP_COLUMNS, "first_vehicle_id", *build.kept, *(BUS_COLUMNS if feed else ())]
    points, driven_m = build.chunks("matched_points", columns), built.stats.get("driven_m", 0)
    trackers = pl.concat(map(describe_trackers, build.chunks("raw_traces", ["vehicle_id", *TRACKER_COLUMNS])))
    n_calls, n_known, n_faulty, driven, vehicles = 0, 0, 0, [], []
    with (
        build.store.scratch() as scratch,
        build.keeping_writer("traversals") as out,
        build.writer("vehicle_days") as vehicles_out,
        build.writer("stop_calls") as calls_out,
        build.writer("stop_legs") as legs_out,
    ):
        for found in time_passes(known, build.settings, points, built.rows, driven_m, scratch):
            out.write(build.as_stored(found.passes))
            calls_out.write(found.calls)
            vehicles.append(with_trackers(found.vehicles, trackers))
            vehicles_out.write(vehicles[-1])
            if len(found.calls):
                is_listed = found.calls["trip_id"].is_not_null() | found.calls["wrong_trip_id"].is_not_null()
                n_calls, n_known = n_calls + len(found.calls), n_known + int(is_listed.sum())
                n_faulty += found.calls["stop_error_m"].count() + found.calls["wrong_trip_id"].count()
                driven.append(legs.typical_legs(found.calls, found.passes))
        calls_out.stats["n_faulty"] = n_faulty
        vehicles_out.stats["n_faulty"] = sum(len(_faulty(rows)) for rows in vehicles)
        vehicles_out.stats["n_set_aside"] = sum(int(rows["is_set_aside"].sum()) for rows in vehicles)
        if known.timetable and driven:
            lines = network.segments["geometry"]
            legs_out.write(legs.drawn(pl.concat(driven), network.roads, lines))
        if feed and built.rows and _fits(build, feed, n_calls, n_known):
            keep_feed(build.pipeline.project, feed)
            out.stats[BUILT_WITH] = feed.digest


def _fits(build: TableBuild, feed: StaticFeed, n_calls: int, n_known: int) -> bool:
    """Whether the day is over and ran this feed's trips, so that it is to keep the feed."""
    day = build.grid.day
    if not feed.is_valid(day):
        build.warnings.append(
            f"{day}: no static feed is valid on this day, so {feed.path.name} was used, which is for {feed.first_day} "
            f"to {feed.last_day}. Make traces.gtfs a folder, and put the feed of that time in it too."
        )
    elif n_known <= n_calls / 2:
        build.warnings.append(
            f"{day}: {n_known:,} of {n_calls:,} calls at stops are on trips that {feed.path.name} lists, and "
            "only those reach stop_to_stop_times. Check traces.gtfs is of these dates, and traces.trip_column."
        )
    return n_known > n_calls / 2 and day < today(build.settings.timezone)
