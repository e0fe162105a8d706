"""How much slower than usual the whole city is, and each type of road, and each tile of the map."""

from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.plus.fleet.pooling import Pool, as_found
from stc_pipeline.stc.plus.fleet.stretches import Stretches

# Heavy traffic mostly adds to the waits. This much of a road's pace responds to it besides its usual delay.
BASE_SENSITIVITY = 0.3
# For the city, a type of road and a tile: seconds of evidence at which a departure is believed by half, and the
# time over which evidence fades.
PRIORS_S, MEMORIES_S = (1000.0, 1800.0, 3000.0), (900.0, 1200.0, 1200.0)
# A cell counts by half when this much time was expected in it, and may add this many times its own time and 10 s.
CROWDED_S, MOST_EXCESS = 60.0, 1.5
LOWEST_FACTOR = 0.5
# What an estimate of an interval has in sight.
WHOLE_DAY, UP_TO_NOW, BEFORE_NOW = range(3)


class Areas(NamedTuple):
    """A stretch's factor on its pace is 1 + sensitivity * the sum of its three rows of `departure`."""

    sensitivity: Array
    rows: Array
    """[stretch, 3]"""
    departure: Array
    """[row, interval]"""

    def factor(self, stretch: Array, interval: Array) -> Array:
        total = sum(self.departure[rows[stretch], interval] for rows in self.rows.T)
        return np.asarray(np.maximum(1 + self.sensitivity[stretch] * total, LOWEST_FACTOR))


def delay_share(stretches: Stretches, pace: Array) -> Array:
    return np.asarray(np.clip(1 - stretches.free_pace / pace, 0, 1))


def faded(values: Array, decay: float, sight: int) -> Array:
    """Fading sums along the last axis, over the intervals that the sight allows."""
    now = np.moveaxis(values, -1, 0).astype(np.float64, order="C")
    before, after = np.zeros((2, *now.shape))
    for at in range(1, len(now)):
        before[at] = decay * (before[at - 1] + now[at - 1])
        if sight == WHOLE_DAY:
            after[-1 - at] = decay * (after[-at] + now[-at])
    return np.ascontiguousarray(np.moveaxis(before if sight == BEFORE_NOW else before + now + after, 0, -1))


def find_areas(
    stretches: Stretches,
    pace: Array,
    evidence: tuple[Array, Array, Array, Array],
    n_intervals: int,
    interval_s: float,
    sight: int,
    pool: Pool = as_found,
) -> Areas:
    """`evidence` is rows of stretch, interval, seconds taken and seconds expected. Each level explains what is left."""
    stretch, interval, time_s, usual_s = evidence
    sensitivity = delay_share(stretches, pace) + BASE_SENSITIVITY
    weight, sensitive_s, excess_s = 1 / (1 + usual_s / CROWDED_S), sensitivity[stretch] * usual_s, time_s - usual_s
    groups, tables = (np.zeros_like(stretches.tile), stretches.road_type, stretches.tile), []
    for group, prior_s, memory_s, shared in zip(groups, PRIORS_S, MEMORIES_S, (pool, pool, as_found), strict=True):
        cell, shape = group[stretch] * n_intervals + interval, (int(group.max()) + 1, n_intervals)
        found, possible = (
            faded(
                np.bincount(cell, weight * part, np.prod(shape)).reshape(shape), np.exp(-interval_s / memory_s), sight
            )
            for part in (np.minimum(excess_s, MOST_EXCESS * (usual_s + 10)), sensitive_s)
        )
        tables.append(shared(found / (possible + prior_s)))
        excess_s = excess_s - sensitive_s * tables[-1].ravel()[cell]
    first_rows = np.cumsum([0, *map(len, tables[:-1])])
    return Areas(sensitivity, np.column_stack(groups) + first_rows, np.concatenate(tables).astype(np.float32))
