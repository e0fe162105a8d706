"""Which T and w to try, and which to adopt."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import polars as pl

from stc_pipeline.evaluation.scores import margin, relative_error

INTERVALS_S = (30, 60, 120, 300, 600, 900)
WINDOWS = (6, 12, 24)
# Time and memory grow as the interval shrinks, so much shorter ones are tried only on request.
MOST_GROWTH = 2.5


class Setting(NamedTuple):
    interval_s: int
    window: int


Tried = dict[Setting, pl.DataFrame]
"""Columns vehicle_id, reference and estimate, for the same trips in the same order."""


def default_intervals(current_s: int) -> list[int]:
    return [interval_s for interval_s in INTERVALS_S if interval_s * MOST_GROWTH >= current_s]


def search(
    times: Callable[[Setting], pl.DataFrame],
    current: Setting,
    intervals_s: Sequence[int],
    windows: Sequence[int],
    is_grid: bool,
) -> Tried:
    """The current setting, then each T at the current w, then each w at the best T; or else every pair."""
    tried: Tried = {}

    def attempt(some_intervals_s: Sequence[int], some_windows: Sequence[int]) -> None:
        for setting in map(Setting._make, product(some_intervals_s, some_windows)):
            if setting not in tried:
                tried[setting] = times(setting)

    attempt([current.interval_s], [current.window])
    attempt(intervals_s, windows if is_grid else [current.window])
    if not is_grid:
        attempt([best(tried).interval_s], windows)
    return tried


def best(tried: Tried) -> Setting:
    return min(tried, key=lambda setting: _error(tried[setting]))


def adopt(tried: Tried, current: Setting) -> Setting:
    """The best, changing only as much as the trips justify: a gain within its margin may be chance."""

    def beats(setting: Setting, rival: Setting) -> bool:
        change, half_width = _change(tried[setting], tried[rival])
        return change < -half_width

    if not (better := {setting: trips for setting, trips in tried.items() if beats(setting, current)}):
        return current
    winner = best(better)
    simpler = winner._replace(window=current.window)
    return simpler if simpler in better and not beats(winner, simpler) else winner


def compare(tried: Tried, current: Setting) -> pl.DataFrame:
    rows = []
    for setting, trips in sorted(tried.items()):
        change, half_width = _change(trips, tried[current])
        mae_s = (trips["estimate"] - trips["reference"]).abs().mean()
        scores = {"relative_error": _error(trips), "change": change, "margin": half_width, "mae_s": mae_s}
        rows.append(setting._asdict() | scores)
    return pl.DataFrame(rows).fill_nan(None)


def _error(trips: pl.DataFrame) -> float:
    return relative_error(trips["estimate"].to_numpy(), trips["reference"].to_numpy())


def _change(trips: pl.DataFrame, rival: pl.DataFrame) -> tuple[float, float]:
    """The relative error less the rival's, and the margin of that difference."""
    estimate, reference = trips["estimate"].to_numpy(), trips["reference"].to_numpy()
    half_width = margin(estimate, reference, trips["vehicle_id"].rank("dense").to_numpy(), rival["estimate"].to_numpy())
    return _error(trips) - _error(rival), half_width
