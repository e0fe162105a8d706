"""Dwell: the waiting that a bus was found to do by the stops of its trip."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US
from stc_pipeline.core.compiled import Array
from stc_pipeline.matching.passes import INSTANT
from stc_pipeline.measure.delays.bins import Bins
from stc_pipeline.measure.delays.paths import N_NEAR, Paths
from stc_pipeline.traces.formats.gtfs_static import Timetable

# A bus that has been away from a stop for this long is there anew.
NEW_VISIT_S = 45.0
# Waiting beyond this multiple of the stop's median, plus this time, is traffic's doing and stays with the road.
LONGEST_FACTOR, LONGEST_EXTRA_S = 2.0, 60.0


class Dwell(NamedTuple):
    calls: pl.DataFrame
    """Rows of stop_calls."""
    seconds: Array
    """By pass; `live_s` is the same as judged at the time."""
    live_s: Array


def find_dwell(
    timetable: Timetable, bins: Bins, paths: Paths, pace: Array, live_wait_s: Array, labels: pl.DataFrame
) -> Dwell:
    """`pace` is by bin. `labels` have each step's vehicle_id, trip_ref, journey_start and unbroken `drive`."""
    trips = labels.select("vehicle_id", "journey_start", "drive", trip_id=pl.coalesce("trip_ref", "vehicle_id"))
    trips = trips.with_columns(run=pl.struct(pl.exclude("drive")).rle_id())
    trips = trips.join(timetable.trips, on="trip_id", how="left", maintain_order="left")
    rows = _rows_by_stops(bins, paths, pace).with_columns(live_s=pl.lit(pl.Series(live_wait_s)).gather(pl.col("row")))
    rows = rows.hstack(trips.select("run", "pattern")[rows["step"]])
    # A bus of no known trip may serve any stop.
    served = rows.join(timetable.patterns, on=["pattern", "stop"], how="semi")
    rows = pl.concat([served, rows.filter(pl.col("pattern").is_null())]).sort("run", "stop", "time_s", "row")
    is_away = (
        pl.col("time_s") - (pl.col("time_s") + pl.col("wait_s")).cum_max().over("run", "stop").shift() > NEW_VISIT_S
    )
    is_new = (pl.struct("run", "stop").rle_id().diff() != 0) | is_away
    rows = rows.with_columns(visit=is_new.fill_null(True).cum_sum())
    visits = _in_trip_order(
        rows.sort("is_fix", "distance_m", "row").unique("visit", keep="first").sort("run", "time_s", "visit"), timetable
    )
    rows = rows.join(visits.select("visit", passed_s="time_s"), on="visit")
    rows = rows.sort("row", "distance_m", "visit").unique("row", keep="first", maintain_order=True)
    earlier = pl.col("wait_s").filter(pl.col("time_s") < pl.col("passed_s"))
    waits = rows.group_by("visit").agg(waited_s=pl.col("wait_s").sum(), before_s=earlier.sum())
    longest_s = LONGEST_FACTOR * pl.col("waited_s").median().over("stop") + LONGEST_EXTRA_S
    visits = visits.join(waits, on="visit", maintain_order="left").with_columns(
        dwell_s=pl.min_horizontal("waited_s", longest_s)
    )
    share = (pl.col("dwell_s") / pl.col("waited_s")).fill_nan(1)
    rows = rows.join(visits.select("visit", share=share), on="visit", maintain_order="left")
    passes, n_passes = paths.passes[rows["row"].to_numpy()], int(paths.passes.max(initial=-1)) + 1
    sums = (np.bincount(passes, (rows[name] * rows["share"]).to_numpy(), n_passes) for name in ("wait_s", "live_s"))
    return Dwell(_as_calls(visits, trips, timetable), *sums)


def _rows_by_stops(bins: Bins, paths: Paths, pace: Array) -> pl.DataFrame:
    """The rows of `paths` that lie by a stop, once for each such stop, with the time at which the vehicle got there."""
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
    row = np.flatnonzero(np.isin(paths.bin, bins.stops[0]))
    found = {"step": paths.step[order[row]], "bin": paths.bin[row], "time_s": time_s[row], "wait_s": wait_s[row]}
    near = pl.DataFrame(dict(zip(("bin", "stop", "distance_m"), bins.stops, strict=True)))
    rows = pl.DataFrame({"row": row, "is_fix": place[row] < 2 * N_NEAR, **found})
    return rows.join(near.cast({"bin": pl.Int32, "stop": pl.UInt32}), on="bin")


def _in_trip_order(visits: pl.DataFrame, timetable: Timetable) -> pl.DataFrame:
    """With `stop_number`. A loop passes some stops out of turn, so the longest chain in the trip's order is kept."""
    numbered = visits.with_row_index("at").join(timetable.patterns, on=["pattern", "stop"])
    numbered = numbered.sort("at", "stop_number", descending=[False, True])
    chosen: list[int] = []
    first = 0
    for (numbers,) in (
        numbered.group_by("run", maintain_order=True).agg("stop_number").select("stop_number").iter_rows()
    ):
        chosen += [first + at for at in _longest_rising(numbers)]
        first += len(numbers)
    unknown = visits.filter(pl.col("pattern").is_null())
    return pl.concat([numbered[chosen].drop("at"), unknown], how="diagonal").sort("run", "time_s", "visit")


def _longest_rising(numbers: list[int]) -> list[int]:
    """Positions of a longest strictly rising subsequence."""
    ends: list[int] = []
    previous, middle = [], max(numbers, default=0) / 2
    for at, number in enumerate(numbers):
        length = bisect_left(ends, number, key=numbers.__getitem__)
        previous.append(ends[length - 1] if length else -1)
        # A bus may pass its first stops on the way to a layover too, so in the trip's first half the last visit counts.
        if length == len(ends) or numbers[ends[length]] + (number <= middle) > number:
            ends[length : length + 1] = [at]
    chain = ends[-1:]
    while chain and previous[chain[-1]] >= 0:
        chain.append(previous[chain[-1]])
    return chain[::-1]


def _as_calls(visits: pl.DataFrame, trips: pl.DataFrame, timetable: Timetable) -> pl.DataFrame:
    arrived_s = pl.col("time_s") - pl.min_horizontal("before_s", "dwell_s")
    # A drive is broken by a stop of the vehicle's own, such as a layover, and by a gap in its records.
    follows = (pl.col("run").diff() == 0) & (pl.col("drive").diff() == 0) & (pl.col("stop_number").diff() == 1)
    running_s = (arrived_s - (arrived_s + pl.col("dwell_s")).shift()).clip(0)
    return (
        visits.hstack(trips.drop("run", "pattern")[visits["step"]])
        .hstack(timetable.stops.select("stop_id", "stop_name")[visits["stop"]])
        .join(timetable.times, on=["trip_id", "stop_number"], how="left", maintain_order="left")
        .select(
            *("vehicle_id", "route_id", "direction_id", "stop_id", "stop_name", "stop_number", "dwell_s"),
            *("journey_start", "scheduled_s"),
            trip_id=pl.when(pl.col("pattern").is_not_null()).then("trip_id"),
            arrived_at=(arrived_s * US).round().cast(pl.Int64).cast(INSTANT),
            departed_at=((arrived_s + pl.col("dwell_s")) * US).round().cast(pl.Int64).cast(INSTANT),
            running_s=pl.when(follows).then(running_s),
            previous_stop_id=pl.when(follows).then(pl.col("stop_id").shift()),
        )
    )
