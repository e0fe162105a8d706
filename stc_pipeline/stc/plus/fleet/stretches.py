"""Stretches: the short pieces of one link taken together, so that cutting a road does not thin out its evidence."""

from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array

MOST_SHAPES = 32


class Stretches(NamedTuple):
    of_segment: Array
    segment_m: Array
    segment_limit_ms: Array
    start: Array
    segments: Array
    """`segments[start[n]:start[n + 1]]` make up stretch n. The arrays below are by stretch."""
    length_m: Array
    """Up to a limit: the distance that counts as one pass."""
    free_pace: Array
    """Seconds a metre without any delay."""
    road_type: Array
    shape: Array
    """A number for its length and what it meets at its end."""
    tile: Array


def combined(one: Array, other: Array) -> Array:
    """A number from 0 for each pair of values that occurs."""
    return np.unique(one.astype(np.int64) * (int(other.max()) + 1) + other, return_inverse=True)[1]


def kind_of(stretches: Stretches) -> Array:
    """A number for each type of road and shape, which is the same in any part of the network."""
    return np.asarray(stretches.road_type.astype(np.int64) * MOST_SHAPES + stretches.shape)
