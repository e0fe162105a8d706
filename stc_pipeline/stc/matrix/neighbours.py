"""The few linked segments that speak for each segment, and how much each counts."""

from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array

MOST_NEIGHBOURS = 6


class Neighbours(NamedTuple):
    """[segment, MOST_NEIGHBOURS], strongest first; unused places have weight 0."""

    segment: Array
    lag: Array
    weight: Array


Links = tuple[Neighbours, ...]


def strongest(
    segment: Array, other: Array, lag: Array, weight: Array, n_segments: int, most: int = MOST_NEIGHBOURS
) -> Neighbours:
    shape = (n_segments, most)
    best = Neighbours(np.zeros(shape, np.int32), np.zeros(shape, np.int32), np.zeros(shape, np.float32))
    order = np.lexsort((-weight.astype(np.float32), segment))
    rank = np.arange(len(order)) - np.searchsorted(segment[order], segment[order])
    is_kept = (rank < most) & (weight[order] > 0)
    for out, values in zip(best, (other, lag, weight), strict=True):
        out[segment[order[is_kept]], rank[is_kept]] = values[order[is_kept]]
    return best
