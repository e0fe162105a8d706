"""The calls that no step shows: a layover at a terminus, or a long hold. Such a wait is cut out of the driving."""

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.matching.waits import NEAR_END_M
from stc_pipeline.traces.formats.gtfs_static import Timetable

# A bus that is parked this near a stop in the course of its trip is holding there.
HOLDING_M = 45.0


def with_stands(calls: pl.DataFrame, records: pl.DataFrame, timetable: Timetable, stop_places: Array) -> pl.DataFrame:
    """Adds to the calls of known trips, and lengthens some. A call that has only such records has no `drive`.

    `records` are those that are parked, or at the edge of a run. They have the columns run, pattern, time_s, x, y
    and is_parked. A layover is often some way from its stop, and a feed may change the trip before the last stop.
    """
    patterns = timetable.patterns.with_columns(n_stops=pl.len().over("pattern"))
    near = records.join(calls, on="run", how="semi").join(patterns, on="pattern")
    apart_m = np.abs(near["x"].to_numpy() + 1j * near["y"].to_numpy() - stop_places[near["stop"].to_numpy()])
    is_first, is_last = pl.col("stop_number") == 1, pl.col("stop_number") == pl.col("n_stops")
    is_near = (
        pl.when(is_first | is_last)
        .then(apart_m <= NEAR_END_M)
        .otherwise(pl.col("is_parked") & pl.Series(apart_m <= HOLDING_M))
    )
    near = _in_turn(near.filter(is_near), calls)
    parked_s = pl.col("time_s").filter("is_parked")
    stands = near.group_by("run", "pattern", "stop", "stop_number", "n_stops").agg(
        since_s=parked_s.min(), until_s=parked_s.max(), first_s=pl.min("time_s"), last_s=pl.max("time_s")
    )
    rows = calls.join(stands, on=["run", "pattern", "stop", "stop_number"], how="full", coalesce=True)
    # A layover is no dwell. A trip starts when its layover ends, and ends when the next one starts.
    starts_s = pl.when(pl.col("until_s") > pl.col("departed_s").fill_null(0)).then("until_s")
    arrived_s, departed_s = (
        pl.when(is_first)
        .then(pl.coalesce(starts_s, name, "first_s"))
        .when(is_last)
        .then(pl.coalesce(name, "since_s", "last_s"))
        .otherwise(outermost(name, parked))
        for name, parked, outermost in (
            ("arrived_s", "since_s", pl.min_horizontal),
            ("departed_s", "until_s", pl.max_horizontal),
        )
    )
    rows = rows.with_columns(
        arrived_s=arrived_s, departed_s=departed_s, drive=pl.when(departed_s == pl.col("departed_s")).then("drive")
    )
    return rows.select(calls.columns)


def _in_turn(near: pl.DataFrame, calls: pl.DataFrame) -> pl.DataFrame:
    """Those records that come after the run's calls at earlier stops, and before those at later ones."""
    calls = calls.select("run", "stop_number", "arrived_s").sort("run", "stop_number")
    near = near.sort("run", "stop_number")
    options = {"on": "stop_number", "by": "run", "allow_exact_matches": False, "check_sortedness": False}
    before, after = (near.join_asof(calls, strategy=way, **options)["arrived_s"] for way in ("backward", "forward"))  # type: ignore[arg-type]
    return near.filter((near["time_s"] >= before).fill_null(True) & (near["time_s"] <= after).fill_null(True))
