"""Hub labels, built by pruned landmark labelling (Akiba, Iwata and Yoshida, SIGMOD 2013).

Each node lists a few dozen hubs that it reaches and a few dozen that reach it, such that every best route passes a
hub on both lists. A route of any length is then one scan of two short lists, with no table of all pairs.
"""

import math
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array, inlined, int64, non_allocating_kernel
from stc_pipeline.network.graph import Graph
from stc_pipeline.network.routing.heap import pop, push
from stc_pipeline.network.routing.turns import with_turns

FAR = 1 << 40
# Columns of a label's entry. NEAR is the segment at the node's end of the route, AWAY the one at the hub's end.
HUB, COST, LENGTH, NEAR, AWAY = range(5)
# Columns of an arc: its nodes, and the segments that it leads from and to.
TAIL, HEAD, BEFORE, AFTER = range(4)
OUTWARD, INWARD = 0, 1
DM_PER_M = 10
CM_PER_M = 100
REFERENCE_SPEED_MS = 50 / 3.6
SAMPLED_NODES_PER_ROUND = 4
ROUND_GROWTH = 1.35
FIRST_ROOM = 32
FIRST_POOL_ROWS_PER_NODE = 256


class Labels(NamedTuple):
    """`entries[start[side * n_nodes + node]:start[... + 1]]` is a node's label; hubs are ranks, nearest first."""

    start: Array
    entries: Array
    arcs: Array
    """By segment, and then by turn at the junctions that ban some: the columns TAIL to AFTER."""


class _Draft(NamedTuple):
    """Labels that can still grow: each has a stretch of the pool, and moves to a longer one when it is full."""

    first: Array
    size: Array
    room: Array
    used: Array


class _Search(NamedTuple):
    best: Array
    via: Array
    length: Array
    away: Array
    kept: Array
    touched: Array
    hub_cost: Array
    heap: Array


class _Sides(NamedTuple):
    """The graph backwards (to fill outward labels) and forwards, stacked on a first axis."""

    start: Array
    segments: Array
    far_end: Array
    cost: Array
    length_cm: Array


def segment_costs(graph: Graph) -> Array:
    """Between length and travel time: drivers favour fast roads, but less than their limits would suggest."""
    return np.asarray(graph.length_m * np.sqrt(REFERENCE_SPEED_MS / graph.limit_ms))


def build_labels(graph: Graph, banned_turns: Array | None = None) -> Labels:
    graph, joined = with_turns(graph, np.empty((0, 2), int) if banned_turns is None else banned_turns)
    n = len(graph.leaving_start) - 1
    sides = _Sides(
        np.stack([graph.entering_start, graph.leaving_start]),
        np.stack([graph.entering, graph.leaving]),
        np.stack([graph.tail, graph.head]).astype(np.int64),
        np.maximum(np.rint(segment_costs(graph) * DM_PER_M), 1).astype(np.int64),
        np.rint(graph.length_m * CM_PER_M).astype(np.int64),
    )
    first, size, room = np.zeros((3, 2 * n), np.int64)
    draft = _Draft(first, size, room, used=np.zeros(1, np.int64))
    best, via, length, away, kept, touched, hub_cost = np.full((7, n), FAR)
    search = _Search(best, via, length, away, kept, touched, hub_cost, np.empty(len(graph.tail) + 1, np.int64))
    pool = np.empty((FIRST_POOL_ROWS_PER_NODE * n, 5), np.int32)
    rng = np.random.default_rng(0)
    waiting = np.ones(n, dtype=bool)
    rank, batch = 0, 2.0
    while rank < n:
        # Labels stay short when the next hubs lie on many routes that no earlier hub covers.
        roots, score = rng.permutation(np.flatnonzero(waiting)), np.zeros(n)
        _sample_routes(sides, draft, pool, search, roots, SAMPLED_NODES_PER_ROUND * n, score, np.zeros(n))
        hubs = _local_peaks(graph, np.where(waiting, score + rng.random(n), -1.0))[: int(batch)]
        turn = 0
        while (turn := _add_hubs(sides, draft, pool, search, hubs, rank, turn)) < 2 * len(hubs):
            full, pool = pool, np.empty((2 * len(pool), 5), np.int32)
            pool[: draft.used[0]] = full[: draft.used[0]]
        waiting[hubs] = False
        rank, batch = rank + len(hubs), min(batch * ROUND_GROWTH, n)
    start = np.concatenate([[0], np.cumsum(draft.size)])
    entries = np.empty((start[-1], 5), np.int32)
    _nearest_first(draft, pool, np.empty(n, np.int64), entries)
    return Labels(start, entries, np.column_stack([graph.tail, graph.head, joined]).astype(np.int32))


@non_allocating_kernel
def _nearest_first(draft: _Draft, pool: Array, order: Array, entries: Array) -> None:
    """Copy each label out of the pool. Later hubs tend to be nearer, so an insertion sort from the end does little."""
    count = 0
    for label in range(len(draft.first)):
        size = draft.size[label]
        for done in range(size):
            row, at = draft.first[label] + size - 1 - done, done
            while at and pool[order[at - 1], COST] > pool[row, COST]:
                order[at] = order[at - 1]
                at -= 1
            order[at] = row
        for at in range(size):
            for column in range(5):
                entries[count + at, column] = pool[order[at], column]
        count += size


def _local_peaks(graph: Graph, score: Array) -> Array:
    """Best first. Neighbours lie on the same routes, so only the better of two is worth taking in one round."""
    is_peak = score >= 0
    is_peak[graph.tail[score[graph.tail] < score[graph.head]]] = False
    is_peak[graph.head[score[graph.head] < score[graph.tail]]] = False
    peaks = np.flatnonzero(is_peak)
    return peaks[np.argsort(-score[peaks], kind="stable")]


@inlined
def _explore(sides: _Sides, draft: _Draft, pool: Array, search: _Search, root: int, side: int) -> int:
    """Dijkstra that stops wherever the labels know the way already. Returns how many nodes are in `search.kept`."""
    n = len(search.best)
    own = (1 - side) * n + root
    for at in range(draft.first[own], draft.first[own] + draft.size[own]):
        search.hub_cost[pool[at, HUB]] = pool[at, COST]
    search.best[root], search.length[root], search.via[root], search.away[root] = 0, 0, -1, -1
    search.touched[0], n_touched, n_kept = root, 1, 0
    size = push(search.heap, int64(0), int64(0), root)
    while size:
        cost, node, size = pop(search.heap, size)
        if cost > search.best[node]:
            continue
        is_covered = False
        label = side * n + node
        for at in range(draft.first[label], draft.first[label] + draft.size[label]):
            if search.hub_cost[pool[at, HUB]] + pool[at, COST] <= cost:
                is_covered = True
                break
        if is_covered:
            continue
        search.kept[n_kept] = node
        n_kept += 1
        for slot in range(sides.start[side, node], sides.start[side, node + 1]):
            segment = sides.segments[side, slot]
            other, further = sides.far_end[side, segment], cost + sides.cost[segment]
            if further < search.best[other]:
                if search.best[other] == FAR:
                    search.touched[n_touched] = other
                    n_touched += 1
                search.best[other], search.via[other] = further, segment
                search.length[other] = search.length[node] + sides.length_cm[segment]
                search.away[other] = segment if node == root else search.away[node]
                size = push(search.heap, size, further, other)
    for at in range(draft.first[own], draft.first[own] + draft.size[own]):
        search.hub_cost[pool[at, HUB]] = FAR
    # The caller needs the costs of the kept nodes; the heap is empty now, so they go there.
    for at in range(n_kept):
        search.heap[at] = search.best[search.kept[at]]
    for at in range(n_touched):
        search.best[search.touched[at]] = FAR
    return n_kept


@non_allocating_kernel
def _sample_routes(
    sides: _Sides, draft: _Draft, pool: Array, search: _Search, roots: Array, budget: int, score: Array, below: Array
) -> None:
    """Score each node by the uncovered routes from a sample of roots that pass it (the root's own are left out)."""
    for turn in range(len(roots)):
        side = turn % 2
        n_kept = _explore(sides, draft, pool, search, roots[turn], side)
        for at in range(n_kept - 1, 0, -1):
            node = search.kept[at]
            below[sides.far_end[1 - side, search.via[node]]] += below[node] + 1
            # The square root keeps a single tree's trunk from outvoting a node that many trees share.
            score[node] += math.sqrt(below[node] + 1)
            below[node] = 0
        below[roots[turn]] = 0
        budget -= n_kept
        if budget <= 0:
            break


@non_allocating_kernel
def _add_hubs(
    sides: _Sides, draft: _Draft, pool: Array, search: _Search, hubs: Array, first_rank: int, first_turn: int
) -> int:
    """Each hub takes two turns, one for each side. Returns the turn it got to: short of the end if the pool is full."""
    n = len(search.best)
    for turn in range(first_turn, 2 * len(hubs)):
        side = turn % 2
        n_kept = _explore(sides, draft, pool, search, hubs[turn // 2], side)
        needed = draft.used[0]
        for at in range(n_kept):
            label = side * n + search.kept[at]
            if draft.size[label] == draft.room[label]:
                needed += max(FIRST_ROOM, 2 * draft.size[label])
        if needed > len(pool):
            return turn
        for at in range(n_kept):
            node = search.kept[at]
            label = side * n + node
            size = draft.size[label]
            if size == draft.room[label]:
                draft.room[label] = max(FIRST_ROOM, 2 * size)
                for row in range(size):
                    for column in range(5):
                        pool[draft.used[0] + row, column] = pool[draft.first[label] + row, column]
                draft.first[label] = draft.used[0]
                draft.used[0] += draft.room[label]
            entry = pool[draft.first[label] + size]
            entry[HUB], entry[COST], entry[LENGTH] = first_rank + turn // 2, search.heap[at], search.length[node]
            entry[NEAR], entry[AWAY] = search.via[node], search.away[node]
            draft.size[label] += 1
    return 2 * len(hubs)
