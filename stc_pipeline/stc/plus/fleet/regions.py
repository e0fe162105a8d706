"""A large network in regions, each solved alone.

A region is whole tiles, with a margin of the tiles that hold its stretches' neighbours. What is pooled more widely than
a tile is learnt once, on a sample of tiles, and given to every region. So a speed does not depend on where borders run.
"""

from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.plus.fleet.neighbours import StretchPairs
from stc_pipeline.stc.plus.fleet.stretches import Stretches, kind_of


class Region(NamedTuple):
    segments: Array
    """Its own and its margin's, as rows of the network. The fields below number them from 0."""
    is_own: Array
    stretches: Stretches
    pairs: StretchPairs


def whole(stretches: Stretches, pairs: StretchPairs) -> Region:
    n = len(stretches.of_segment)
    return Region(np.arange(n), np.ones(n, bool), stretches, pairs)


def divide(network: Region, centres: Array, most_segments: int) -> list[Region]:
    """Into regions of about equal size. `centres` is [segment, 2]."""
    stretches, pairs = network.stretches, network.pairs
    tile = stretches.tile[stretches.of_segment]
    count = np.bincount(tile)
    places = np.column_stack([np.bincount(tile, axis) / count for axis in centres.T])

    def cut(tiles: Array, n_parts: int) -> list[Array]:
        if n_parts == 1 or len(tiles) == 1:
            return [tiles]
        tiles = tiles[np.argsort(places[tiles, np.ptp(places[tiles], axis=0).argmax()], kind="stable")]
        at = np.searchsorted(np.cumsum(count[tiles]), count[tiles].sum() * (n_parts // 2) / n_parts)
        first, second = np.split(tiles, [np.clip(at, 1, len(tiles) - 1)])
        return cut(first, n_parts // 2) + cut(second, n_parts - n_parts // 2)

    regions = []
    for tiles in cut(np.arange(len(count)), -(-len(tile) // most_segments)):
        is_own = np.isin(stretches.tile, tiles)
        near = np.concatenate([pairs.upstream[is_own[pairs.stretch]], pairs.stretch[is_own[pairs.upstream]]])
        regions.append(_part(network, is_own | np.isin(stretches.tile, stretches.tile[near]), is_own))
    return regions


def sample(network: Region, most_segments: int) -> Region:
    """Tiles from all over the network, and a stretch of every kind. It has no segments of its own."""
    stretches = network.stretches
    chances = np.random.default_rng(0).random(stretches.tile.max() + 1)
    is_in = chances[stretches.tile] < most_segments / len(stretches.of_segment)
    is_in[np.unique(kind_of(stretches), return_index=True)[1]] = True
    return _part(network, is_in, np.zeros_like(is_in))


def _part(network: Region, is_in: Array, is_own: Array) -> Region:
    """Both masks are by stretch."""
    old, pairs, number = network.stretches, network.pairs, np.cumsum(is_in, dtype=np.int32) - 1
    segments = np.flatnonzero(is_in[old.of_segment])
    stretch = number[old.of_segment[segments]]
    stretches = Stretches(
        stretch,
        old.segment_m[segments],
        old.segment_limit_ms[segments],
        np.concatenate([[0], np.cumsum(np.bincount(stretch))]),
        np.argsort(stretch, kind="stable").astype(np.int32),
        old.length_m[is_in],
        old.free_pace[is_in],
        old.road_type[is_in],
        old.shape[is_in],
        np.unique(old.tile[is_in], return_inverse=True)[1],
    )
    kept = is_in[pairs.upstream] & is_in[pairs.stretch]
    near = StretchPairs(
        number[pairs.upstream[kept]], number[pairs.stretch[kept]], pairs.distance_m[kept], pairs.row[kept]
    )
    return Region(segments, is_own[old.of_segment[segments]], stretches, near)
