"""Telling a wild fix from its good neighbours."""

import math

import numpy as np

from stc_pipeline.core.compiled import Array, non_allocating_kernel
from stc_pipeline.core.units import METRES_PER_DEGREE

NOISE_M = 100.0  # two fixes may lie this far apart whatever the time between them
BREAK_COST = 5.0  # keeping an impossible step costs as much as dropping this many fixes
LOOK_BACK = 32
COST_PER_M = 1e-8  # so small that length only ever settles ties


def plausible_fixes(vehicle: Array, time_us: Array, lon: Array, lat: Array, max_speed_mps: float) -> Array:
    """Mark, for each vehicle, the largest set of its fixes that it can have driven through, one for each instant.

    Fixes are sorted by vehicle and time. Among sets of equal size the shortest drive wins. A lasting
    displacement, as when a device moves to another vehicle, is kept as one impossible step.
    """
    size = len(vehicle)
    keep = np.zeros(size, dtype=np.bool_)
    # Allocating here, not in the kernel, spares most of the time that it takes to compile.
    score, previous, leader = np.empty(size), np.empty(size, np.int64), np.empty(size, np.int64)
    _mark_chains(vehicle, time_us, lon, lat, max_speed_mps, score, previous, leader, keep)
    return keep


@non_allocating_kernel
def _mark_chains(
    vehicle: Array,
    time_us: Array,
    lon: Array,
    lat: Array,
    max_speed_mps: float,
    score: Array,  # of the best chain that ends at each fix
    previous: Array,
    leader: Array,  # where the best chain up to each fix ends
    keep: Array,
) -> None:
    size = len(vehicle)
    start = 0
    last_earlier = -1
    for i in range(size):
        if i == start or time_us[i] != time_us[i - 1]:
            last_earlier = i - 1
        best, link = 0.0, -1
        if last_earlier >= start and score[leader[last_earlier]] > BREAK_COST:
            link = leader[last_earlier]
            best = score[link] - BREAK_COST
        shrink = math.cos(math.radians(lat[i]))
        for j in range(last_earlier, start - 1, -1):
            if j < last_earlier - LOOK_BACK or score[leader[j]] <= best:
                break
            east, north = abs(lon[i] - lon[j]), lat[i] - lat[j]
            east = (east if east <= 180 else 360 - east) * shrink
            metres = METRES_PER_DEGREE * math.sqrt(east * east + north * north)
            is_possible = metres <= NOISE_M + max_speed_mps * (time_us[i] - time_us[j]) * 1e-6
            if is_possible and score[j] - metres * COST_PER_M > best:
                best, link = score[j] - metres * COST_PER_M, j
        score[i], previous[i] = best + 1, link
        leader[i] = i if i == start or score[i] > score[leader[i - 1]] else leader[i - 1]
        if i + 1 == size or vehicle[i + 1] != vehicle[i]:
            link = leader[i]
            while link >= 0:
                keep[link] = True
                link = previous[link]
            start = i + 1
