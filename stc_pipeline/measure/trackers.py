"""Which fixes were taken by the clock.

Only those are a fair sample of a vehicle's time. A tracker that reports by distance, at turns or at stops leaves
its fixes where it was told to, and a pile of them is no queue.
"""

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array

# Two steps are alike within this share of their usual time, or of their usual length.
TOLERANCE = 0.1
# Timers jitter, and events add fixes between theirs: in San Francisco, 58% of a taxi's steps take its usual time.
REGULAR_SHARE = 0.35
# A vehicle at a steady speed is as regular in distance as in time. It goes with the fleet, if this share is clear.
CLEAR_SHARE = 0.2


def ends_by_clock(vehicle: Array, seconds: Array, metres: Array, follow_fleet: bool = False) -> Array:
    """For steps in order of vehicle: whether a timer took the fix at the end of each."""

    def usual_share(column: str) -> pl.Expr:
        usual = pl.col(column).quantile(0.5, "higher")
        return ((pl.col(column) - usual).abs() <= TOLERANCE * usual).mean().alias(f"{column}_share")

    steps = pl.DataFrame({"vehicle": vehicle, "seconds": seconds, "metres": metres}).set_sorted("vehicle")
    period = pl.col("seconds").quantile(0.5, "higher").alias("period")
    vehicles = steps.group_by("vehicle", maintain_order=True).agg(
        pl.len(), period, usual_share("seconds"), usual_share("metres")
    )
    _, n_steps, period_s, in_time, in_distance = (column.to_numpy() for column in vehicles)
    is_regular = in_time >= REGULAR_SHARE
    is_timed = is_regular & (in_time > in_distance)
    if follow_fleet and n_steps[is_timed].sum() >= CLEAR_SHARE * n_steps.sum():
        is_timed = is_regular & (in_time >= in_distance)
    # A fix that comes early was set off by an event.
    return np.asarray(seconds >= np.repeat(np.where(is_timed, (1 - TOLERANCE) * period_s, np.inf), n_steps))
