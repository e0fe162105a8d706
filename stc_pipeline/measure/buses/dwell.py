"""Dwell: the waiting that a bus was found to do at its stops, and the rows of stop_calls."""

from typing import NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US
from stc_pipeline.core.compiled import Array
from stc_pipeline.matching.passes import INSTANT
from stc_pipeline.measure.buses.places import stops_by_bin
from stc_pipeline.measure.buses.schedule import with_schedule
from stc_pipeline.measure.buses.stands import with_stands
from stc_pipeline.measure.buses.visits import find_visits
from stc_pipeline.measure.delays.bins import Bins
from stc_pipeline.measure.delays.paths import N_NEAR, Paths
from stc_pipeline.traces.formats.gtfs_static import Timetable

# Waiting beyond this multiple of the stop's median, plus this time, is traffic's doing and stays with the road.
LONGEST_FACTOR, LONGEST_EXTRA_S = 2.0, 60.0
# But a bus may wait until this long after its time of departure, or after its feed last said that it was at the stop.
LEAVING_S = 30.0
# A bus that leaves more than this before its time was not holding for it.
EARLY_S = 60.0
# Some feeds say STOPPED_AT all along the road. One is believed if the buses stood at this share of those fixes.
STANDING_SHARE, STANDING_S = 2 / 3, 1.0
# A bus that calls at this many stops off its trip has the wrong trip's id.
WRONG_TRIP_CALLS = 4
JOURNEY = ["vehicle_id", "trip_id", "journey_start"]
BUS_COLUMNS = ["trip_ref", "journey_start", "is_at_stop", "status"]
# Those of stop_calls, and where on the plane the buses call at the stop.
CALL_COLUMNS = [
    *(*JOURNEY, "route_id", "route_name", "direction_id", "headsign", "service_date", "wrong_trip_id"),
    *("stop_id", "stop_name", "stop_number", "n_stops", "is_timepoint", "stop_error_m", "x", "y"),
    *("arrived_at", "departed_at", "scheduled_at", "delay_s", "dwell_s", "holding_s"),
    *("previous_stop_id", "running_s", "scheduled_s"),
]


class Dwell(NamedTuple):
    calls: pl.DataFrame
    """Rows of stop_calls."""
    seconds: Array
    """By pass; `live_s` is the same as judged at the time."""
    live_s: Array


def find_dwell(
    timetable: Timetable, bins: Bins, paths: Paths, pace: Array, live_wait_s: Array, points: pl.DataFrame, drive: Array
) -> Dwell:
    """`pace` is by bin. `drive` numbers each step's unbroken drive: a layover or a gap in the records ends one."""
    records = _records(points, timetable, bins)
    steps = records.select("is_at_stop", "run", "pattern", "vehicle_id", "has_step")
    is_next = pl.col("vehicle_id") == pl.col("vehicle_id").shift()
    # A step belongs to the record that it starts at.
    steps = steps.with_columns(
        pl.when(is_next).then(pl.col(name).shift()).otherwise(name).alias(name) for name in steps.columns[:3]
    )
    steps = steps.filter("has_step").select("is_at_stop", "run", "pattern", drive=drive)
    waits = _waits(paths, pace, steps)
    near = stops_by_bin(timetable, bins, waits)
    visits, rows = find_visits(waits.join(near, on="bin"), timetable)
    runs = records.select("run", *JOURNEY, "route_id", "route_name", "direction_id", "headsign").unique("run")
    visits = _with_dwell(visits.join(runs.select("run", *JOURNEY), on="run", maintain_order="left"), timetable)
    rows = rows.join(
        visits.select("visit", share=(pl.col("dwell_s") / pl.col("waited_s")).fill_nan(1)),
        on="visit",
        maintain_order="left",
    )
    row, n_passes = rows["row"].to_numpy(), int(paths.passes.max(initial=-1)) + 1
    sums = (
        np.bincount(paths.passes[row], rows["share"].to_numpy() * wait_s[row], n_passes)
        for wait_s in (paths.wait_s, live_wait_s)
    )

    moved = near.select("stop", "real_bin").drop_nulls().unique()
    places = bins.stop_places.copy()
    places[moved["stop"].to_numpy()] = bins.middles[moved["real_bin"].to_numpy()]
    calls = visits.select(
        "run",
        "pattern",
        "stop",
        "stop_number",
        "drive",
        "arrived_s",
        departed_s=pl.col("arrived_s") + pl.col("dwell_s"),
    )
    is_on_trip = pl.col("stop_number").is_not_null()
    on_trip = with_stands(calls.filter(is_on_trip), _loose_records(records), timetable, places)
    calls = pl.concat([on_trip, calls.filter(~is_on_trip)]).join(runs, on="run")
    return Dwell(_as_calls(calls.sort("run", "arrived_s", "stop_number", "stop"), timetable, bins, places), *sums)


def _records(points: pl.DataFrame, timetable: Timetable, bins: Bins) -> pl.DataFrame:
    """The matched records, with their trips. A `run` is one vehicle's records under one trip."""
    points = points.filter(pl.col("segment").is_not_null())
    segment = points["segment"].to_numpy()
    at = (bins.origin[segment] + points["offset_m"].to_numpy() * bins.per_metre[segment]).astype(np.int64)
    place = bins.middles[np.minimum(at, bins.last[segment])]
    records = points.select(
        "vehicle_id",
        "journey_start",
        "is_at_stop",
        trip_id=pl.coalesce("trip_ref", "vehicle_id"),
        time_s=pl.col("recorded_at").dt.epoch("us") / US,
        x=place.real,
        y=place.imag,
        has_step=pl.col("step_m").is_not_null(),
        is_parked=pl.col("status") == "parked",
    )
    records = records.with_columns(run=pl.struct(JOURNEY).rle_id())
    return records.join(timetable.trips, on="trip_id", how="left", maintain_order="left")


def _loose_records(records: pl.DataFrame) -> pl.DataFrame:
    """Those that are parked or at the edge of a run. Each run also gets its vehicle's next record."""
    is_first, is_last = (pl.col("run").ne_missing(pl.col("run").shift(by)) for by in (1, -1))
    follows = (pl.col("vehicle_id") == pl.col("vehicle_id").shift()) & (
        pl.col("has_step") | (pl.col("time_s").diff() <= 2 * LEAVING_S)
    )
    following = records.with_columns(pl.col("run", "pattern").shift(), is_next=is_first & follows).filter("is_next")
    columns = ["run", "pattern", "time_s", "x", "y", "is_parked"]
    return pl.concat(
        [records.filter(is_first | is_last | pl.col("is_parked")).select(columns), following.select(columns)]
    )


def _waits(paths: Paths, pace: Array, steps: pl.DataFrame) -> pl.DataFrame:
    """The rows of `paths`, with the time at which the vehicle got there, and the columns of their steps."""
    order = np.repeat(np.arange(len(paths.step)), np.diff(paths.start))
    place, wait_s = np.arange(len(order)) - paths.start[order], paths.wait_s.astype(float)

    def by_step(values: Array) -> Array:
        return np.asarray(np.bincount(order, values, len(paths.step))[order])

    cruise_s = paths.metres * pace[paths.bin] + 1e-9 * (place >= 2 * N_NEAR)
    spent_s = wait_s + cruise_s * np.maximum(paths.seconds[order] - by_step(wait_s), 0) / by_step(cruise_s)
    # The rows of a step's last fix come before its route, but their time comes after.
    is_last = (place >= N_NEAR) & (place < 2 * N_NEAR)
    elapsed_s = np.cumsum(spent_s * ~is_last) - spent_s * ~is_last
    time_s = paths.end_s[order] - paths.seconds[order] + elapsed_s - elapsed_s[paths.start[order]]
    time_s = np.where(is_last, paths.end_s[order] - by_step(wait_s * is_last), time_s)
    # The wait at a fix is that at the end of one step and at the start of the next.
    at_fix_s = np.bincount(paths.step[order] + is_last, wait_s * (place < 2 * N_NEAR))
    has_stood = at_fix_s[paths.step[order]] >= STANDING_S
    rows = pl.DataFrame({"bin": paths.bin, "time_s": time_s, "wait_s": wait_s, "is_fix": place < 2 * N_NEAR})
    rows = rows.with_row_index("row").hstack(steps[paths.step[order]])
    is_told = rows["is_at_stop"].fill_null(False).to_numpy() & (place < N_NEAR)
    is_believed = np.sum(is_told & has_stood) > STANDING_SHARE * np.sum(is_told)
    return rows.with_columns(is_at_stop=pl.when(pl.lit(is_believed)).then(pl.Series(is_told & has_stood)))


def _with_dwell(visits: pl.DataFrame, timetable: Timetable) -> pl.DataFrame:
    """Adds `arrived_s`, and `dwell_s`: as much of the waiting as the stop explains."""
    visits = with_schedule(visits.with_columns(arrived_s=pl.col("time_s") - pl.col("before_s")), timetable)
    longest_s = LONGEST_FACTOR * pl.col("waited_s").median().over("stop") + LONGEST_EXTRA_S
    excused_s = pl.max_horizontal("scheduled_at_s", "told_until_s") + LEAVING_S - pl.col("arrived_s")
    visits = visits.with_columns(dwell_s=pl.min_horizontal("waited_s", pl.max_horizontal(longest_s, excused_s)))
    return visits.with_columns(arrived_s=pl.col("time_s") - pl.min_horizontal("before_s", "dwell_s"))


def _as_calls(calls: pl.DataFrame, timetable: Timetable, bins: Bins, places: Array) -> pl.DataFrame:
    is_on_trip, arrived_s, departed_s = pl.col("stop_number").is_not_null(), pl.col("arrived_s"), pl.col("departed_s")
    is_wrong = pl.col("pattern").is_not_null() & ((~is_on_trip).sum().over("run") >= WRONG_TRIP_CALLS)
    # A wrong trip may share a stop or two with the right one.
    is_on_trip &= ~is_wrong | (is_on_trip.sum().over("run") >= WRONG_TRIP_CALLS)
    calls = calls.with_columns(
        pl.when(is_on_trip).then(
            pl.col("trip_id", "stop_number", "route_id", "route_name", "direction_id", "headsign")
        ),
        wrong_trip_id=pl.when(is_wrong & ~is_on_trip).then("trip_id"),
        dwell_s=departed_s - arrived_s,
    )
    calls = with_schedule(calls, timetable).hstack(_stops(timetable, bins, places)[calls["stop"]])
    follows = (pl.col("run").diff() == 0) & (pl.col("drive").diff() == 0) & (pl.col("stop_number").diff() == 1)
    is_last, due_s = pl.col("stop_number") == pl.col("n_stops"), pl.col("scheduled_at_s")
    # What boarding takes is told by the buses that had no reason to wait.
    late_dwell_s = pl.col("dwell_s").filter((arrived_s > due_s - EARLY_S / 2).fill_null(True)).median()
    usual_s = pl.coalesce(late_dwell_s.over("stop"), pl.col("dwell_s").median())
    waited_s = pl.min_horizontal(departed_s, due_s) - arrived_s - usual_s
    is_holding = (departed_s >= due_s - EARLY_S) & (arrived_s + usual_s < due_s) & ~is_last
    return calls.with_columns(
        arrived_at=_instant(arrived_s),
        departed_at=_instant(departed_s),
        scheduled_at=_instant(due_s),
        delay_s=pl.when(is_last).then(arrived_s).otherwise(departed_s) - due_s,
        holding_s=pl.when(is_holding).then(waited_s.clip(0)).otherwise(0),
        running_s=pl.when(follows).then((arrived_s - departed_s.shift()).clip(0)),
        previous_stop_id=pl.when(follows).then(pl.col("stop_id").shift()),
    ).select(CALL_COLUMNS)


def _stops(timetable: Timetable, bins: Bins, places: Array) -> pl.DataFrame:
    error_m = pl.Series(np.abs(places - bins.stop_places))
    return timetable.stops.select(
        "stop_id", "stop_name", x=places.real, y=places.imag, stop_error_m=pl.when(error_m > 0).then(error_m)
    )


def _instant(seconds: pl.Expr) -> pl.Expr:
    return (seconds * US).round().cast(pl.Int64).cast(INSTANT)
