"""A bus's visits to stops: those of its trip in their order, and any others where it has left its trip."""

from bisect import bisect_left

import polars as pl

from stc_pipeline.measure.buses.places import CALL_S
from stc_pipeline.traces.formats.gtfs_static import Timetable

# A bus that has been away from a stop for this long is there anew.
NEW_VISIT_S = 45.0
# A bus that passes over this many of its trip's stops in a row has left the trip.
MISSED_STOPS = 3


def find_visits(rows: pl.DataFrame, timetable: Timetable) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The visits, and the rows of each with its number `visit`. `rows` are the pieces of steps that lie by a stop.

    A visit off the trip has no `stop_number`. A bus of no known trip may serve any stop.
    """
    own = _numbered(rows.join(timetable.patterns, on=["pattern", "stop"], how="semi"), 0)
    on_trip = _in_trip_order(_passing(own), timetable)
    own = own.join(on_trip, on="visit", how="semi")
    others = _numbered(_off_trip(rows.join(own, on="row", how="anti"), on_trip), len(rows))
    rows = pl.concat([own, others]).sort("row", "distance_m", "visit").unique("row", keep="first", maintain_order=True)
    visits = pl.concat([on_trip, _passing(others)], how="diagonal")
    rows = rows.join(visits.select("visit", passed_s="time_s"), on="visit", maintain_order="left")
    waits = rows.group_by("visit").agg(
        waited_s=pl.sum("wait_s"),
        before_s=pl.col("wait_s").filter(pl.col("time_s") < pl.col("passed_s")).sum(),
        told_until_s=pl.col("time_s").filter("is_at_stop").max(),
    )
    visits = visits.join(waits, on="visit").sort("run", "time_s", "visit")
    # Off its trip, a bus has called only where it stood.
    is_call = pl.col("stop_number").is_not_null() | pl.col("pattern").is_null() | (pl.col("waited_s") >= CALL_S)
    return visits.filter(is_call), rows


def _numbered(rows: pl.DataFrame, first: int) -> pl.DataFrame:
    rows = rows.sort("run", "stop", "time_s", "row")
    left_s = (pl.col("time_s") + pl.col("wait_s")).cum_max().over("run", "stop").shift()
    is_new = (pl.struct("run", "stop").rle_id().diff() != 0) | (pl.col("time_s") - left_s > NEW_VISIT_S)
    return rows.with_columns(visit=first + is_new.fill_null(True).cum_sum())


def _passing(rows: pl.DataFrame) -> pl.DataFrame:
    """For each visit, the row in which the bus passed the stop."""
    return rows.sort("is_fix", "distance_m", "row").unique("visit", keep="first").sort("run", "time_s", "visit")


def _off_trip(rows: pl.DataFrame, on_trip: pl.DataFrame) -> pl.DataFrame:
    """Those before a run's first call or after its last, or where it passed over several stops."""
    calls = on_trip.select("run", "time_s", n_ahead=-pl.col("stop_number").diff(-1).over("run"))
    rows = rows.sort("run", "time_s").join_asof(calls, on="time_s", by="run", check_sortedness=False)
    return rows.filter((pl.col("n_ahead") > MISSED_STOPS).fill_null(True)).drop("n_ahead")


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
    return numbered[chosen].drop("at")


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
