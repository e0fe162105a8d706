"""Choose what an experiment hides, and take it out of the records."""

import hashlib
from collections.abc import Iterable

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US, DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.evaluation.baselines.cells import CellIndex
from stc_pipeline.evaluation.options import Pattern

RUN_S = 7200
HELD_OUT_SHARE = 0.2
STEP_COLUMNS = ("step_m", "step_s", "previous_segment", "previous_offset_m")


def choose_hidden(
    is_covered: Array, pattern: Pattern, ratio: float, interval_s: int, rng: np.random.Generator
) -> Array:
    """[interval, segment]: hides `ratio` of the covered cells, or just more where a run or segment must go whole.

    Runs and segments also take the thinly measured cells in them. From the same state of `rng`, a higher ratio hides
    all that a lower one does.
    """
    n_intervals, n_segments = is_covered.shape
    if not (count := int(is_covered.sum())):
        return np.zeros_like(is_covered)
    if pattern == Pattern.random:
        turn = np.full(is_covered.shape, count, np.int32)
        turn[is_covered] = rng.permutation(count)
    elif pattern == Pattern.segments:
        turn = np.broadcast_to(rng.permutation(n_segments), is_covered.shape)
    else:
        length = max(round(RUN_S / interval_s), 1)
        # Each segment's runs start at a time of its own, or whole hours of the city would go dark together.
        run = (np.arange(n_intervals, dtype=np.int32)[:, None] + rng.integers(length, size=n_segments)) // length
        turns = rng.permutation((run.max() + 1) * n_segments).astype(np.int32).reshape(-1, n_segments)
        turn = np.take_along_axis(turns, run, axis=0)
    last = np.sort(turn[is_covered])[max(round(ratio * count), 1) - 1]
    return np.asarray(turn <= last)


def sample_cells(is_wanted: Array, most: int, rng: np.random.Generator) -> CellIndex:
    """In order of time."""
    flat = np.flatnonzero(is_wanted)
    chosen = np.sort(rng.choice(flat, min(most, len(flat)), replace=False))
    return CellIndex(*np.divmod(chosen, is_wanted.shape[1]))


def without_cells(points: pl.DataFrame, is_hidden: Array, grid: DayGrid) -> pl.DataFrame:
    """A day's matched_points without the hidden cells' records, and without the steps to and from those records.

    The step to a record goes with its row. The step from it is cut, since it starts at the hidden place and time.
    Joining the records on either side instead would hand back the hidden step as part of a longer one.
    """

    def lies_hidden(instant_us: Array, segment: pl.Series) -> Array:
        interval, column = grid.index(instant_us), segment.fill_null(-1).to_numpy()
        return np.asarray((interval >= 0) & (column >= 0) & is_hidden[interval.clip(0), column])

    end_us = points["recorded_at"].dt.epoch("us").to_numpy()
    start_us = end_us - np.rint(points["step_s"].fill_null(0).to_numpy() * US).astype(np.int64)
    is_whole = pl.Series(~lies_hidden(start_us, points["previous_segment"]))
    cut = points.with_columns(pl.when(is_whole).then(pl.col(name)).alias(name) for name in STEP_COLUMNS)
    return cut.filter(~lies_hidden(end_us, points["segment"]))


def held_out_vehicles(vehicle_ids: Iterable[str], seed: int) -> list[str]:
    """A fifth of the fleet, by a hash that has nothing in common with the folds that `stc_plus` trains on."""
    ranked = sorted(set(vehicle_ids), key=lambda name: hashlib.sha256(f"{seed} {name}".encode()).digest())
    return ranked[: max(round(HELD_OUT_SHARE * len(ranked)), 1)] if len(ranked) > 1 else []
