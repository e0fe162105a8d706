"""A day's evidence as time and distance driven, for those stretches and intervals that have any."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.plus.fleet.stretches import Stretches

# A reported speed counts as this share of the time that it stands for, on top of the pass that it was made in.
REPORT_WEIGHT = 0.75
# A few centimetres of a pass may have been rounded to no time at all.
SHORTEST_S = 0.01


class Cells(NamedTuple):
    """Rows `start[n]:start[n + 1]` are stretch n's, in order of time."""

    start: Array
    interval: Array
    time_s: Array
    distance_m: Array
    folds: Array
    """Bit f is set if fold f of the fleet drove there."""

    @property
    def stretch(self) -> Array:
        return np.repeat(np.arange(len(self.start) - 1, dtype=np.int32), np.diff(self.start))


class Pieces(NamedTuple):
    """The same by segment, for stretches of more than one. Rows `start[n]:start[n + 1]` are segment n's."""

    start: Array
    cell: Array
    time_s: Array
    distance_m: Array


@dataclass(frozen=True)
class FleetDay:
    cells: Cells
    pieces: Pieces
    reported_m: Array
    """[2, stretch]: the distance that reported speeds stand for, and the same at their cells' speeds."""
    clock_s: Array
    """Where each interval starts on the local clock."""
    weight: float = 1.0
    """How like today it is."""


def fleet_day(rows: Mapping[str, Array], stretches: Stretches, clock_s: Array, is_live: bool = False) -> FleetDay:
    """From the columns of probe_evidence, with `interval` and `segment` as numbers.

    Live evidence stands in the interval in which it became known, with the time that it was then given.
    """
    interval = np.minimum(rows["interval"] + is_live * rows["delay_intervals"], len(clock_s) - 1)
    trust = rows["pass_weight"].astype(np.float64) / np.maximum(rows["n_passes"], 1e-6)
    time_s = trust * rows["live_time_s" if is_live else "pass_time_s"] + REPORT_WEIGHT * rows["report_time_s"]
    distance_m = trust * rows["pass_distance_m"] + REPORT_WEIGHT * rows["report_distance_m"]
    key = stretches.of_segment[rows["segment"]].astype(np.int64) * len(clock_s) + interval
    order = np.flatnonzero((time_s > 0) | (distance_m > 0))
    order = order[np.argsort(key[order], kind="stable")]
    key, segment, time_s, distance_m = key[order], rows["segment"][order], time_s[order], distance_m[order]
    is_new = np.diff(key, prepend=-1) != 0
    first, cell, n_stretches = np.flatnonzero(is_new), np.cumsum(is_new, dtype=np.int32) - 1, len(stretches.length_m)
    cells = Cells(
        np.searchsorted(key[first], np.arange(n_stretches + 1) * len(clock_s)),
        (key[first] % len(clock_s)).astype(np.int16),
        np.maximum(np.add.reduceat(time_s, first), SHORTEST_S).astype(np.float32),
        np.add.reduceat(distance_m, first).astype(np.float32),
        np.bitwise_or.reduceat((1 << rows["fold"][order]).astype(np.uint8), first),
    )
    shared = np.flatnonzero((np.diff(stretches.start) > 1)[stretches.of_segment[segment]])
    shared = shared[np.argsort(segment[shared], kind="stable")]
    pieces = Pieces(
        np.searchsorted(segment[shared], np.arange(len(stretches.of_segment) + 1)),
        cell[shared],
        time_s[shared].astype(np.float32),
        distance_m[shared].astype(np.float32),
    )
    at_cell_speed = rows["report_time_s"][order] * (cells.distance_m / cells.time_s)[cell]
    stretch = key // len(clock_s)
    reported_m = [np.bincount(stretch, part, n_stretches) for part in (rows["report_distance_m"][order], at_cell_speed)]
    return FleetDay(cells, pieces, np.array(reported_m, np.float32), clock_s)
