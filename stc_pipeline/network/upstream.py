"""Upstream pairs: segments u and r with dist(u, r) * distI(u, r) <= d_A."""

from typing import NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.compiled import Array, inlined, int64, kernel
from stc_pipeline.network.graph import Graph, group_rows
from stc_pipeline.network.heap import pop, push

MM_PER_M = 1000
SEGMENTS_PER_CALL = 256
UNSEEN = np.iinfo(np.int64).max


class Pairs(NamedTuple):
    """Rows `start[r]:start[r + 1]` are the pairs of segment r, nearest first."""

    start: Array
    upstream: Array
    segment: Array
    distance_m: Array


def index_pairs(pairs: pl.DataFrame, n_segments: int) -> Pairs:
    """From the rows of `upstream_pairs`, which are in that order already."""
    upstream, segment = (pairs[name].to_numpy().astype(np.int32) for name in ("upstream", "segment"))
    return Pairs(group_rows(segment, n_segments)[0], upstream, segment, pairs["distance_m"].to_numpy().copy())


@inlined
def find_pair(pairs: Pairs, upstream: int, segment: int) -> int:
    """The pair's row, or -1."""
    for row in range(pairs.start[segment], pairs.start[segment + 1]):
        if pairs.upstream[row] == upstream:
            return row
    return -1


def upstream_pairs(graph: Graph, max_product: float) -> pl.DataFrame:
    """Columns upstream, segment, distance_m, n_intersections; by segment, then nearest first."""
    n_segments, n_nodes = len(graph.tail), len(graph.leaving_start) - 1
    length_mm = np.maximum(np.rint(graph.length_m * MM_PER_M), 1).astype(np.int64)
    scratch = (np.full(n_nodes, UNSEEN), np.zeros(n_nodes, np.int64), np.empty(n_segments + 1, np.int64))
    parts = [
        _search(graph, length_mm, max_product, first, min(first + SEGMENTS_PER_CALL, n_segments), *scratch)
        for first in range(0, n_segments, SEGMENTS_PER_CALL)
    ]
    upstream, segment, doubled_mm, hops = np.concatenate(parts).T
    found = {"upstream": upstream, "segment": segment, "distance_m": doubled_mm / (2 * MM_PER_M)}
    return pl.DataFrame({**found, "n_intersections": hops}).sort("segment", "distance_m", "upstream")


@kernel
def _search(
    graph: Graph, length_mm: Array, max_product: float, first: int, last: int, best: Array, hops: Array, heap: Array
) -> Array:
    """Dijkstra backwards from each segment's start.

    A branch past the limit is still followed while any branch is within it: its nodes must be known by their
    shortest drive, or a longer one with fewer intersections would pass for that.
    """
    found = np.empty((1024, 4), np.int64)
    touched = np.empty(len(best), np.int64)
    n_found = 0
    for segment in range(first, last):
        origin = int64(graph.tail[segment])
        best[origin], hops[origin], touched[0], n_touched = 0, 1, origin, 1
        size = push(heap, int64(0), int64(0), origin)
        horizon = 0
        while size:
            reached, node, size = pop(heap, size)
            if reached > horizon:
                break
            if reached > best[node]:
                continue
            for slot in range(graph.entering_start[node], graph.entering_start[node + 1]):
                upstream = graph.entering[slot]
                doubled = length_mm[segment] + 2 * reached + length_mm[upstream]
                if upstream != segment and doubled * hops[node] <= 2 * MM_PER_M * max_product:
                    if n_found == len(found):
                        found = np.concatenate((found, found))
                    row = found[n_found]
                    row[0], row[1], row[2], row[3] = upstream, segment, doubled, hops[node]
                    n_found += 1
                before, further = int64(graph.tail[upstream]), reached + length_mm[upstream]
                if further < best[before] or (further == best[before] and hops[node] + 1 < hops[before]):
                    if best[before] == UNSEEN:
                        touched[n_touched] = before
                        n_touched += 1
                    if further < best[before]:
                        size = push(heap, size, further, before)
                    best[before], hops[before] = further, hops[node] + 1
                    if (length_mm[segment] + 2 * further) * hops[before] <= 2 * MM_PER_M * max_product:
                        horizon = max(horizon, further)
        for at in range(n_touched):
            best[touched[at]] = UNSEEN
    return found[:n_found]
