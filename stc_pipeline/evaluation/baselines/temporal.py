"""Baselines that read one segment's speeds over time.

`speeds` is [interval, segment], NaN where vacant. Each returns a speed for each cell, NaN where it has no answer.
"""

import numpy as np

from stc_pipeline.core.compiled import Array
from stc_pipeline.evaluation.baselines.cells import CellIndex


def last_value(speeds: Array, cells: CellIndex) -> Array:
    """From strictly earlier intervals, so it is also a forecast."""
    estimates = np.full(len(cells.segment), np.nan)
    for at, (interval, segment) in enumerate(zip(*cells, strict=True)):
        if len(known := np.flatnonzero(~np.isnan(speeds[:interval, segment]))):
            estimates[at] = speeds[known[-1], segment]
    return estimates


def linear(speeds: Array, cells: CellIndex) -> Array:
    """Level before a segment's first speed and after its last."""
    estimates = np.full(len(cells.segment), np.nan)
    for at, (interval, segment) in enumerate(zip(*cells, strict=True)):
        if len(known := np.flatnonzero(~np.isnan(speeds[:, segment]))):
            estimates[at] = np.interp(interval, known, speeds[known, segment])
    return estimates


def running_mean(speeds: Array) -> Array:
    """Along the first axis, the mean of the values before each place; NaN until there is one."""
    total, count = np.nancumsum(speeds, axis=0, dtype=np.float64), np.cumsum(~np.isnan(speeds), axis=0)
    means = np.full(speeds.shape, np.nan)
    np.divide(total[:-1], count[:-1], out=means[1:], where=count[:-1] > 0)
    return means


def usual_so_far(speeds: Array, limit_kmh: Array, cells: CellIndex) -> Array:
    """Always answers: the segment's mean so far, else its limit times the share of their limits that others kept."""
    columns, column = np.unique(cells.segment, return_inverse=True)
    own = running_mean(speeds[:, columns])[cells.interval, column]
    driven = np.cumsum([0, *(np.nansum(row, dtype=np.float64) for row in speeds)])
    allowed = np.cumsum([0, *(limit_kmh[~np.isnan(row)].sum() for row in speeds)])
    share = np.divide(driven, allowed, out=np.ones(len(driven)), where=allowed > 0)
    return np.where(np.isnan(own), limit_kmh[cells.segment] * share[cells.interval], own)
