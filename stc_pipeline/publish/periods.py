"""The intervals that a time of day means."""

import numpy as np

from stc_pipeline.core.clock import DAY_S
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.periods import Period
from stc_pipeline.core.periods import parse_period as parse_period
from stc_pipeline.publish.day import DayAxes, Rows


def intervals_of(axes: DayAxes, period: Period | None) -> Rows:
    """Those that overlap the period. A single time that the clock shows twice means the first."""
    start, end = period or (0, DAY_S)
    rows = np.flatnonzero((axes.clock_s < end) & (axes.clock_s + axes.grid.interval_s > start))
    if not len(rows):
        raise StcError(f"the clocks skipped that time on {axes.grid.day}. Choose another.")
    return rows[:1] if end - start == 1 else rows
