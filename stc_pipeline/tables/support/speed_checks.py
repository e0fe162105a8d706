"""Checks on completed_speeds and predicted_speeds."""

import math
from datetime import date
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array, non_allocating_kernel
from stc_pipeline.engine.pipeline import Check, Pipeline, Verdict
from stc_pipeline.engine.stored import StoredNetwork
from stc_pipeline.stages.blocks import STEPS_PER_KMH
from stc_pipeline.store.grids import grid_rows
from stc_pipeline.tables.support.checks import record_of

N_STEPS = 1000 * STEPS_PER_KMH


class Survey(NamedTuple):
    filled: int
    """Cells of the grid that have a speed."""
    low: float
    middle: float
    high: float


def _survey_of(table: str, pipeline: Pipeline, day: date | None) -> Survey:
    assert day is not None
    record_of(pipeline, table, day)
    file, network = pipeline.store.path(table, day), pipeline.network
    return _survey(file, file.stat().st_ctime_ns, network, pipeline.project.grid(day))


@lru_cache(maxsize=1)
def _survey(file: Path, version: int, network: StoredNetwork, grid: DayGrid) -> Survey:
    """One reading serves both checks."""
    seen, counts = np.zeros((len(network.roads), grid.n_intervals), bool), np.zeros(N_STEPS, int)
    low, high = np.inf, -np.inf
    for segment, since_us, (speeds,) in grid_rows(file, network.roads.ids, grid.start_us, grid.end_us, ["speed_kmh"]):
        least, most = _tally(segment, since_us, np.array(speeds), grid.interval_us, seen, counts)
        low, high = min(low, least), max(high, most)
    middle = np.searchsorted(np.cumsum(counts), counts.sum() / 2) / STEPS_PER_KMH
    return Survey(int(np.count_nonzero(seen)), *(map(float, (low, middle, high)) if counts.any() else [np.nan] * 3))


@non_allocating_kernel
def _tally(
    segment: Array, since_us: Array, speeds: Array, interval_us: int, seen: Array, counts: Array
) -> tuple[float, float]:
    """Marks each cell that has a speed, counts the speeds by tenths, and returns the lowest and the highest."""
    low, high = np.inf, -np.inf
    for row in range(len(speeds)):
        if math.isfinite(speeds[row]):
            interval = int(since_us[row] / interval_us)
            seen[segment[row], interval] |= interval * interval_us == since_us[row]
            counts[int(min(max(speeds[row] * STEPS_PER_KMH + 0.5, 0), N_STEPS - 1))] += 1
            low, high = min(low, speeds[row]), max(high, speeds[row])
    return low, high


def complete_grid(table: str, pipeline: Pipeline, day: date | None) -> Verdict:
    assert day is not None
    filled, rows = _survey_of(table, pipeline, day).filled, record_of(pipeline, table, day).rows
    cells = len(pipeline.network.roads) * pipeline.project.grid(day).n_intervals
    message = f"{filled:,} of {cells:,} cells have a speed; {rows - filled:,} rows are duplicates or strays"
    return Verdict(filled == cells == rows, message)


def plausible_speeds(table: str, pipeline: Pipeline, day: date | None) -> Verdict:
    limits, (_, low, middle, high) = pipeline.project.settings.checks, _survey_of(table, pipeline, day)
    passed = low >= 0 and high <= limits.max_speed_kmh and middle >= limits.min_median_speed_kmh
    return Verdict(passed, f"speeds run from {low:.1f} to {high:.1f} km/h, with a median of {middle:.1f}")


SPEEDS = tuple(
    Check(table, check.__name__, description, partial(check, table))
    for table in ("completed_speeds", "predicted_speeds")
    for check, description in (
        (complete_grid, "Every segment has exactly one speed in every interval."),
        (plausible_speeds, "Speeds are within what traffic can do."),
    )
)
