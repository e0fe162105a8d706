"""Telling a wild fix from its good neighbours."""

import numpy as np

from stc_pipeline.compiled import Array, kernel

NOISE_M = 100.0  # two fixes may lie this far apart whatever the time between them
BREAK_COST = 5.0  # keeping an impossible step costs as much as dropping this many fixes
LOOK_BACK = 32
COST_PER_M = 1e-8  # so small that length only ever settles ties
METRES_PER_DEGREE = 111_195.0


@kernel
def plausible_fixes(vehicle: Array, time_us: Array, lon: Array, lat: Array, max_speed_mps: float) -> Array:
    """Mark, for each vehicle, the largest set of its fixes that it can have driven through, one for each instant.

    Fixes are sorted by vehicle and time. Among sets of equal size the shortest drive wins. A lasting
    displacement, as when a device moves to another vehicle, is kept as one impossible step.
    """
    size = len(vehicle)
    keep = np.zeros(size, dtype=np.bool_)
    score = np.empty(size)  # of the best chain that ends at each fix
    previous = np.empty(size, dtype=np.int64)
    leader = np.empty(size, dtype=np.int64)  # where the best chain up to each fix ends
    start = 0
    last_earlier = -1
    for i in range(size):
        if i == start or time_us[i] != time_us[i - 1]:
            last_earlier = i - 1
        best, link = 0.0, -1
        if last_earlier >= start and score[leader[last_earlier]] > BREAK_COST:
            link = leader[last_earlier]
            best = score[link] - BREAK_COST
        shrink = np.cos(np.radians(lat[i]))
        for j in range(last_earlier, max(start, last_earlier - LOOK_BACK) - 1, -1):
            if score[leader[j]] <= best:
                break
            east = abs(lon[i] - lon[j])
            east = min(east, 360 - east) * shrink
            metres = METRES_PER_DEGREE * np.sqrt(east * east + (lat[i] - lat[j]) ** 2)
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
    return keep
