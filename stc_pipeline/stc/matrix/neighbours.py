"""The few linked segments that speak for each segment, and how much each counts."""

from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array, non_allocating_kernel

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
    _keep_strongest(
        segment.astype(np.int32), other.astype(np.int32), lag.astype(np.int32), weight.astype(np.float32), best
    )
    return best


@non_allocating_kernel
def _keep_strongest(segment: Array, other: Array, lag: Array, weight: Array, best: Neighbours) -> None:
    for link in range(len(segment)):
        row, at = segment[link], best.weight.shape[1] - 1
        if weight[link] > best.weight[row, at]:
            while at and weight[link] > best.weight[row, at - 1]:
                best.segment[row, at], best.lag[row, at] = best.segment[row, at - 1], best.lag[row, at - 1]
                best.weight[row, at] = best.weight[row, at - 1]
                at -= 1
            best.segment[row, at], best.lag[row, at], best.weight[row, at] = other[link], lag[link], weight[link]
