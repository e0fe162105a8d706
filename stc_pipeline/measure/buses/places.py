"""Where buses really call. A timetable may list a stop a block away from that place."""

import numpy as np
import polars as pl
import scipy

from stc_pipeline.measure.delays.bins import APPROACH_BINS, SHORT_LINK, Bins
from stc_pipeline.network.links import N_ENDINGS
from stc_pipeline.traces.formats.gtfs_static import Timetable

# A bus has called if it stood this long within three bins.
CALL_S = 8.0
# A stop is looked for within this distance of its listed place, and is found by this many journeys.
SEARCH_M, FEWEST_CALLS = 250.0, 4
# It must have this many times the calls there that it has at its listed place.
MOST_CALLS_FACTOR = 8
# Without a word from the feed, this share of at least this many buses must stand there. A signal seldom stops so many,
# and the last bins before a junction are not looked at.
CALLING_SHARE, FEWEST_BUSES, JUNCTION_BINS = 0.9, 10, 3


def stops_by_bin(timetable: Timetable, bins: Bins, waits: pl.DataFrame) -> pl.DataFrame:
    """Columns bin, stop, distance_m from the stop's real place, and `real_bin` if that is not the listed one.

    `waits` have the columns run, pattern, bin, wait_s and is_at_stop, which is NULL unless the feed is believed.
    """
    listed = pl.DataFrame(dict(zip(("bin", "stop", "distance_m"), bins.stops, strict=True)))
    listed = listed.cast({"bin": pl.Int32, "stop": pl.UInt32})
    moved = _misplaced(timetable, bins, listed, waits.drop_nulls("pattern"))
    beside = _with_bins_beside(moved.with_columns(bin="real_bin"), bins, reach=2)
    distance_m = (pl.col("bin") - pl.col("real_bin")).abs() * pl.Series(bins.length_m).gather(beside["bin"])
    real = beside.select("bin", "stop", "real_bin", distance_m=distance_m)
    return pl.concat([listed.join(moved, on="stop", how="anti"), real], how="diagonal_relaxed")


def _with_bins_beside(rows: pl.DataFrame, bins: Bins, reach: int) -> pl.DataFrame:
    """Each row once for each bin of its link within `reach` of its own."""
    rows = rows.join(pl.DataFrame({"ahead": np.arange(-reach, reach + 1, dtype=np.int32)}), how="cross")
    own = rows["bin"].to_numpy()
    other = own + rows["ahead"].to_numpy()
    is_in_link = (other >= 0) & (other < len(bins.link)) & (bins.link.take(other, mode="clip") == bins.link[own])
    return rows.with_columns(bin=other).filter(is_in_link).drop("ahead")


def _misplaced(timetable: Timetable, bins: Bins, listed: pl.DataFrame, waits: pl.DataFrame) -> pl.DataFrame:
    """Columns stop and real_bin."""
    is_told = waits["is_at_stop"].count() > 0
    stood = waits.filter("is_at_stop").with_columns(wait_s=CALL_S) if is_told else waits.filter(pl.col("wait_s") > 0.5)
    stood = _with_bins_beside(stood.group_by("run", "pattern", "bin").agg(pl.sum("wait_s")), bins, reach=1)
    stood = stood.group_by("run", "pattern", "bin").agg(pl.sum("wait_s")).filter(pl.col("wait_s") >= CALL_S)
    calls = stood.group_by("pattern", "bin").agg(n_calls=pl.len(), wait_s=pl.sum("wait_s").round())
    served = timetable.patterns.select("pattern", "stop").unique()
    at_stops = served.join(listed, on="stop")
    n_listed = at_stops.join(calls, on=["pattern", "bin"]).group_by("stop", "bin").agg(pl.sum("n_calls"))
    n_listed = n_listed.group_by("stop").agg(n_listed=pl.max("n_calls"))
    # A queue of buses at a stop reaches a little beyond it.
    elsewhere = calls.join(_with_bins_beside(at_stops, bins, reach=2), on=["pattern", "bin"], how="anti")
    elsewhere = elsewhere.filter(pl.sum("n_calls").over("bin") >= FEWEST_CALLS)
    passing = waits.join(elsewhere, on="bin", how="semi").group_by("pattern", "bin").agg(n_runs=pl.n_unique("run"))
    places = passing.join(elsewhere, on=["pattern", "bin"], how="left").fill_null(0)
    # At a terminus, buses lay over wherever there is room.
    on_the_way = timetable.patterns.filter(pl.col("stop_number").is_between(1, pl.len().over("pattern"), "none"))
    found = places.join(_stops_near(bins, places["bin"].unique()), on="bin")
    found = found.join(on_the_way, on=["pattern", "stop"], how="semi")
    found = found.group_by("stop", "bin", "distance_m").agg(pl.sum("n_calls", "n_runs", "wait_s"))
    found = found.join(n_listed, on="stop", how="left").fill_null(0)
    is_sure = pl.col("n_calls") >= pl.max_horizontal(FEWEST_CALLS, MOST_CALLS_FACTOR * pl.col("n_listed"))
    if not is_told:
        zone = bins.zone[found["bin"].to_numpy()] // N_ENDINGS
        is_by_junction = pl.Series((zone < APPROACH_BINS.index(JUNCTION_BINS)) | (zone == SHORT_LINK))
        is_sure &= (pl.col("n_calls") >= CALLING_SHARE * pl.col("n_runs").clip(FEWEST_BUSES)) & ~is_by_junction
    found = found.filter(is_sure).sort("distance_m", "stop").unique("bin", keep="first")
    return found.sort(-pl.col("wait_s"), "bin").unique("stop", keep="first").select("stop", real_bin="bin")


def _stops_near(bins: Bins, chosen: pl.Series) -> pl.DataFrame:
    trees = (
        scipy.spatial.KDTree(np.c_[at.real, at.imag]) for at in (bins.middles[chosen.to_numpy()], bins.stop_places)
    )
    near = next(trees).sparse_distance_matrix(next(trees), SEARCH_M, output_type="ndarray")
    return pl.DataFrame({"bin": chosen.gather(near["i"]), "stop": near["j"].astype(np.uint32), "distance_m": near["v"]})
