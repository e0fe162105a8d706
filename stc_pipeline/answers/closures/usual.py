"""The passes that a road should have: the driving around it, times its usual share of that driving.

A quiet holiday or a dead feed lowers the driving around a road too, and so leaves no pass missing.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy

from stc_pipeline.core.compiled import Array
from stc_pipeline.network.graph import Roads
from stc_pipeline.stc.fleet.constants import SLOT_S
from stc_pipeline.stc.fleet.history import N_SLOTS

# The driving around a road is that in the tiles within this reach of its own tile.
TILE_M, REACH_M = 250.0, 1000.0
# On a road that never had this many passes in a day, no closure could be told from chance.
FEWEST_PASSES = 15.0
# A share is pooled over this many half hours.
POOLED_SLOTS = 7
# The share of a low day is taken, so that a match day is no norm.
LOW_QUANTILE = 0.25
# With this many days of today's type, the days of the other type are not needed.
ENOUGH_ALIKE = 3
# The latest days are taken for a closure, and no norm, if each had under this part of the share of the days before.
# Those must be a quarter of all the days, so that a road which has lost its traffic for good is accepted in time.
CLOSED_PART, OPEN_DAYS_SHARE = 0.2, 0.25


class Surroundings(NamedTuple):
    in_reach: "scipy.sparse.csr_array"
    """[tile, tile]"""
    in_tile: "scipy.sparse.csr_array"
    """[tile, segment]"""
    tile: Array

    def metres(self, driven_m: "scipy.sparse.csr_array", segments: Array) -> Array:
        """From the metres driven by segment and time, those around each of `segments`."""
        return np.asarray((self.in_reach @ (self.in_tile @ driven_m).toarray())[self.tile[segments]])


class UsualTraffic(NamedTuple):
    segments: Array
    """Those that are busy enough to be watched."""
    passes_per_m: Array
    """[watched segment, half hour]: its passes for each metre that is driven around it."""


def surroundings(roads: Roads) -> Surroundings:
    tiles, tile = np.unique(roads.centres // TILE_M @ [1, 1j], return_inverse=True)
    tree = scipy.spatial.KDTree(TILE_M * np.c_[tiles.real, tiles.imag])
    near = tree.sparse_distance_matrix(tree, REACH_M, output_type="ndarray")
    in_reach = scipy.sparse.csr_array((np.ones(len(near), np.float32), (near["i"], near["j"])))
    in_tile = scipy.sparse.csr_array((np.ones(len(tile), np.float32), (tile, np.arange(len(tile)))))
    return Surroundings(in_reach, in_tile, tile)


def metres_by(rows: pl.DataFrame, time: pl.Expr, shape: tuple[int, int]) -> "scipy.sparse.csr_array":
    """[segment, time], from rows with `segment` and `pass_distance_m`."""
    segment, at = rows.select("segment", time).to_numpy().T
    return scipy.sparse.csr_array((rows["pass_distance_m"].to_numpy(), (segment, at)), shape, np.float32)


def learn_traffic(roads: Roads, days: Iterable[tuple[pl.DataFrame, bool]]) -> UsualTraffic:
    """`days` are the pace_sums of earlier days, newest first, each with whether it is of today's type."""
    driven, alike = [], []
    for sums, is_alike in days:
        if "pass_distance_m" not in sums.columns:  # it was forgotten under an earlier release
            sums = sums.with_columns(pass_distance_m=pl.col("free_distance_m") + pl.col("jammed_distance_m"))
        driven.append(metres_by(sums, pl.col("clock_s") // SLOT_S, (len(roads), N_SLOTS)))
        if is_alike:
            alike.append(driven[-1])
    driven, length_m = alike if len(alike) >= ENOUGH_ALIKE else driven, np.maximum(roads.graph.length_m, 1)
    most_m = np.max([np.zeros(len(roads)), *(day.sum(axis=1) for day in driven)], axis=0)
    if not len(segments := np.flatnonzero(most_m >= FEWEST_PASSES * length_m)):
        return UsualTraffic(segments, np.zeros((0, N_SLOTS), np.float32))
    around, shares = surroundings(roads), np.zeros((len(driven), len(segments), N_SLOTS), np.float32)
    for share, day in zip(shares, reversed(driven), strict=True):
        passes, around_m = day[segments].toarray() / length_m[segments, None], _pooled(around.metres(day, segments))
        share[:] = np.where(around_m >= 1, _pooled(passes) / np.maximum(around_m, 1), np.nan)
    return UsualTraffic(segments, _low_share(_without_closure(shares)))


def _pooled(values: Array) -> Array:
    return np.asarray(scipy.ndimage.convolve1d(values, np.ones(POOLED_SLOTS), mode="wrap"))


def _without_closure(shares: Array) -> Array:
    """`shares` are [day, segment, half hour], oldest first. Those of a closure that is still going on become NaN."""
    n_seen = np.cumsum(~np.isnan(shares), axis=0, dtype=np.float32)
    mean_so_far = np.nancumsum(shares, axis=0) / np.maximum(n_seen, 1)
    most_from_then = np.fmax.accumulate(shares[::-1], axis=0)[::-1]
    has_begun = (most_from_then[1:] < CLOSED_PART * mean_so_far[:-1]) & (n_seen[:-1] >= OPEN_DAYS_SHARE * n_seen[-1])
    shares[1:][np.logical_or.accumulate(has_begun, axis=0)] = np.nan
    return shares


def _low_share(shares: Array) -> Array:
    """Over the days, leaving out NaN. NumPy's nanquantile would loop over the cells in Python."""
    place = LOW_QUANTILE * np.maximum(np.sum(~np.isnan(shares), axis=0) - 1, 0)
    ordered = np.sort(shares, axis=0)
    low, high = (np.take_along_axis(ordered, at.astype(int)[None], 0)[0] for at in (place, np.ceil(place)))
    return np.asarray(np.nan_to_num(low + place % 1 * (high - low)), np.float32)
