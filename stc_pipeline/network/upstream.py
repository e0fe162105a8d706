"""Upstream pairs: segments u and r with dist(u, r) * distI(u, r) <= d_A."""

from typing import NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array, inlined, int64, kernel
from stc_pipeline.network.graph import Graph, group_rows
from stc_pipeline.network.links import continuations
from stc_pipeline.network.routing.heap import pop, push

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
    """Columns upstream, segment, distance_m, n_intersections; by segment, then nearest first.

    No drive makes a U-turn, and a plain cut in a road is no intersection. A pair with none between them is held to the
    limit as if it had one.
    """
    n_segments = len(graph.tail)
    length_mm = np.maximum(np.rint(graph.length_m * MM_PER_M), 1).astype(np.int64)
    ends_at_junction = (continuations(graph) < 0).astype(np.int64)
    n_turns = int(np.diff(graph.entering_start)[graph.tail].sum())
    scratch = (np.full(n_segments, UNSEEN), np.zeros(n_segments, np.int64), np.empty(n_turns + 1, np.int64))
    batches = np.array_split(np.arange(n_segments), -(-n_segments // SEGMENTS_PER_CALL))
    parts = [_search(graph, length_mm, ends_at_junction, max_product, batch, *scratch) for batch in batches]
    upstream, segment, doubled_mm, hops = np.concatenate(parts).T
    found = {"upstream": upstream, "segment": segment, "distance_m": doubled_mm / (2 * MM_PER_M)}
    return pl.DataFrame({**found, "n_intersections": hops}).sort("segment", "distance_m", "upstream")


@kernel
def _search(
    graph: Graph,
    length_mm: Array,
    ends_at_junction: Array,
    max_product: float,
    segments: Array,
    best: Array,
    hops: Array,
    heap: Array,
) -> Array:
    """Dijkstra backwards over segments. `best` is the road between a segment's end and the origin's start.

    A branch past the limit is still followed while any branch is within it: its segments must be known by their
    shortest drive, or a longer one with fewer intersections would pass for that.
    """
    found, n_found = np.empty((1024, 4), np.int64), 0
    touched, limit = np.empty(len(best), np.int64), 2 * MM_PER_M * max_product
    for origin in segments:
        best[origin], hops[origin], touched[0], n_touched = 0, 0, origin, 1
        size, horizon = push(heap, int64(0), int64(0), int64(origin)), 0
        while size:
            reached, here, size = pop(heap, size)
            if reached > horizon:
                break
            if reached > best[here]:
                continue
            doubled = length_mm[origin] + 2 * reached + length_mm[here]
            if here != origin and here != graph.twin[origin] and doubled * max(hops[here], 1) <= limit:
                if n_found == len(found):
                    found = np.concatenate((found, found))
                row = found[n_found]
                row[0], row[1], row[2], row[3] = here, origin, doubled, hops[here]
                n_found += 1
            node, further = graph.tail[here], reached + (here != origin) * length_mm[here]
            for slot in range(graph.entering_start[node], graph.entering_start[node + 1]):
                before = int64(graph.entering[slot])
                count = hops[here] + ends_at_junction[before]
                if before == graph.twin[here] or (further, count) >= (best[before], hops[before]):
                    continue
                if best[before] == UNSEEN:
                    touched[n_touched] = before
                    n_touched += 1
                if further < best[before]:
                    size = push(heap, size, further, before)
                best[before], hops[before] = further, count
                if (length_mm[origin] + 2 * further) * max(count, 1) <= limit:
                    horizon = max(horizon, further)
        for at in range(n_touched):
            best[touched[at]] = UNSEEN
    return found[:n_found]
