"""How much longer the fleet's own drives take than the quickest way between their ends."""

import numpy as np
import polars as pl
import shapely

from stc_pipeline.answers.driving import SpeedTable, legs_of
from stc_pipeline.answers.places import RoadFinder
from stc_pipeline.answers.search import quickest
from stc_pipeline.core.clock import US
from stc_pipeline.core.compiled import Array

# A stop of the vehicle's own, or a break in its matched way, ends a drive if it lasts this long.
PAUSE_S = 120.0
# A drive longer than LONGEST_M is mostly a shift of many trips, so it is cut into pieces of one of these lengths.
SHORTEST_M, LONGEST_M, PIECES_M = 300.0, 12_000.0, (1000, 2000, 4000, 8000)
# One that is this many times as long as the quickest way, and a turn round the block more, was cruising.
MOST_DETOUR, BLOCK_M = 1.25, 400.0
FEWEST_DRIVES = 20
# Drives that are all alike cannot tell the time at the ends from the factor, so that time is drawn towards zero. The
# weight is a drive's scatter, about 5 s for each square root of a second, over the 30 s that the ends may well take.
ENDS_PENALTY = 5 / 30


def drives_of(points: pl.DataFrame, is_wanted: pl.Series) -> pl.DataFrame:
    """A row for each unbroken run of a vehicle's wanted rows of matched_points.

    Passes would not do: they leave out the time that it takes to set off and to stop.
    """
    time_s, metres = pl.col("recorded_at").dt.epoch("us") / US, pl.col("step_m")
    points = points.with_columns(is_wanted=is_wanted)
    # A cab's long wait for a fare is no pause in the fare that follows.
    points = points.with_columns(spell=pl.struct("vehicle_id", "status", "is_wanted").rle_id())
    is_paused = (pl.col("status") == "parked") & ((time_s.max() - time_s.min()).over("spell") >= PAUSE_S)
    points = points.with_columns(is_wanted=pl.col("is_wanted") & ~is_paused)
    points = points.with_columns(run=pl.struct("vehicle_id", "is_wanted").rle_id())
    points = points.filter("is_wanted", pl.col("segment").is_not_null())
    is_new = (pl.col("run").diff() != 0) | (metres.is_null() & (time_s.diff() >= PAUSE_S))
    points = points.with_columns(metres.fill_null(0), run=is_new.fill_null(True).cum_sum())
    # Counted within each vehicle, so that no piece depends on how the vehicles are chunked.
    turn = (pl.col("run") - pl.col("run").min().over("vehicle_id")) % len(PIECES_M)
    piece = metres.cum_sum().over("run") // turn.replace_strict(dict(enumerate(PIECES_M)))
    points = points.with_columns(piece=pl.when(metres.sum().over("run") > LONGEST_M).then(piece))
    drives = points.group_by("run", "piece", maintain_order=True).agg(
        depart_s=time_s.first(),
        real_s=time_s.last() - time_s.first(),
        driven_m=metres.slice(1).sum(),
        segments=pl.col("segment").gather([0, -1]),
        offsets_m=pl.col("offset_m").gather([0, -1]),
    )
    return drives.filter(pl.col("driven_m") >= SHORTEST_M).drop("run", "piece")


def against_quickest(drives: pl.DataFrame, finder: RoadFinder, table: SpeedTable) -> list[tuple[float, float]]:
    """The quickest time and the real one, for each drive that was a trip between its ends.

    As in a route, the ends are places on the map, so the quickest way may set off in the other direction.
    """
    times, roads = [], finder.roads
    for depart_s, real_s, driven_m, segments, offsets_m in drives.iter_rows():
        start, end = map(finder.places_near, shapely.line_interpolate_point(roads.lines[segments], offsets_m))
        found = quickest(finder.turns, table, start, end, depart_s, is_one_of_many=True)
        # A drive that ends where it began would weigh without bound in the fit.
        if found and (path := found[2]).metres.sum() >= max((driven_m - BLOCK_M) / MOST_DETOUR, SHORTEST_M):
            times.append((float(legs_of(table, path.segment, path.metres, depart_s)[0].sum()), real_s))
    return times


def fit_trips(quickest_s: Array, real_s: Array) -> tuple[float, float]:
    """The factor and the seconds in real = factor * quickest + seconds. The variance grows with the time."""
    root = np.sqrt(quickest_s)
    design = np.r_[np.c_[root, 1 / root], [[0, ENDS_PENALTY]]]
    ends_s = np.linalg.lstsq(design, np.r_[real_s / root, 0])[0][1]
    # No trip is expected to beat the quickest way, however short or long it is.
    ends_s = max(min(ends_s, np.mean(real_s - quickest_s)), 0.0)
    return max(float(np.sum(real_s - ends_s) / np.sum(quickest_s)), 1.0), float(ends_s)
