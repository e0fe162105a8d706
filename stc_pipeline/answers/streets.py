"""How much of a street each segment stands for, when its two directions count as one length."""

import numpy as np
import scipy
import shapely

from stc_pipeline.core.compiled import Array
from stc_pipeline.core.ragged import spread
from stc_pipeline.network.graph import Roads

# Each segment is looked at in steps of about this length, for a carriageway that runs the other way within ACROSS_M.
STEP_M, ACROSS_M = 25.0, 100.0


def street_metres(roads: Roads, segments: Array, street: Array, takes_part: Array) -> Array:
    """For each of `segments`. `street` has a number for each of them, and `takes_part` one value for each too.

    Where both directions take part, or neither, each counts by half. Where only one does, it counts in full.
    """
    length_m = roads.graph.length_m[segments]
    n_steps = np.ceil(length_m / STEP_M).astype(np.int64).clip(1)
    starts = np.r_[0, np.cumsum(n_steps)]
    owner, at = spread(starts, np.arange(len(segments)))
    lines, step = roads.lines[segments][owner], at - starts[owner]
    first, last = (
        shapely.get_coordinates(shapely.line_interpolate_point(lines, (step + end) / n_steps[owner], normalized=True))
        for end in (0, 1)
    )
    middle, way = (first + last) / 2, (last - first) / np.maximum(np.hypot(*(last - first).T), 1e-9)[:, None]
    # In these five dimensions, a near point is of the same street, close by, and runs within 60 degrees of that way.
    apart = 2 * ACROSS_M * street[owner]
    tree = scipy.spatial.KDTree(np.c_[middle, ACROSS_M * way, apart])
    away_m, other = tree.query(np.c_[middle, -ACROSS_M * way, apart], distance_upper_bound=ACROSS_M)
    other = other.clip(max=len(owner) - 1)
    is_beside = np.isfinite(away_m) & (np.abs(np.sum((middle[other] - middle) * way, axis=1)) <= 0.6 * STEP_M)
    own, others = takes_part[owner], takes_part[owner[other]]
    share = np.where(is_beside, np.where(own == others, 0.5, own), 1)
    return np.asarray(length_m * np.bincount(owner, share, len(segments)) / n_steps)
