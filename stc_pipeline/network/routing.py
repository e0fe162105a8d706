"""Best routes between nodes, looked up in hub labels."""

from typing import NamedTuple

import numpy as np

from stc_pipeline.compiled import Array, leaf
from stc_pipeline.network.graph import Graph
from stc_pipeline.network.labels import AWAY, CM_PER_M, COST, DM_PER_M, HUB, LENGTH, NEAR, Labels

MEMO_BITS = 16
UNREACHED = 1 << 30
# Columns of a remembered route.
_FROM, _TO, _LENGTH, _COST, _FIRST, _LAST, _HUB = range(7)


class Router(NamedTuple):
    """Labels with the working memory of one thread. What it remembers changes the speed, never the answer."""

    start: Array
    entries: Array
    memo: Array
    spread: Array
    """By hub: the cost from the node `origin[0]`, and the entry that says so."""
    origin: Array


def new_router(labels: Labels) -> Router:
    spread = np.full((len(labels.start) // 2, 2), UNREACHED, np.int32)
    return Router(*labels, np.full((1 << MEMO_BITS, 8), -1, np.int32), spread, np.full(1, -1, np.int64))


@leaf
def _look_up(router: Router, source: int, target: int) -> int:
    """The memo's row for this route."""
    row = (source * 40503 + target * 7) & ((1 << MEMO_BITS) - 1)
    memo, entries, spread = router.memo, router.entries, router.spread
    if memo[row, _FROM] == source and memo[row, _TO] == target:
        return row
    previous = router.origin[0]
    if previous != source:
        if previous >= 0:
            for at in range(router.start[previous], router.start[previous + 1]):
                spread[entries[at, HUB], 0] = UNREACHED
        for at in range(router.start[source], router.start[source + 1]):
            spread[entries[at, HUB], 0], spread[entries[at, HUB], 1] = entries[at, COST], at
        router.origin[0] = source
    best, inward = UNREACHED, -1
    label = len(spread) + target
    for at in range(router.start[label], router.start[label + 1]):
        cost = spread[entries[at, HUB], 0] + entries[at, COST]
        if cost < best:
            best, inward = cost, at
    memo[row, _FROM], memo[row, _TO], memo[row, _COST] = source, target, best
    if inward >= 0:
        outward = spread[entries[inward, HUB], 1]
        memo[row, _LENGTH] = entries[outward, LENGTH] + entries[inward, LENGTH]
        memo[row, _FIRST] = entries[outward, NEAR] if entries[outward, NEAR] >= 0 else entries[inward, AWAY]
        memo[row, _LAST] = entries[inward, NEAR] if entries[inward, NEAR] >= 0 else entries[outward, AWAY]
        memo[row, _HUB] = entries[inward, HUB]
    return row


@leaf
def route(router: Router, source: int, target: int) -> tuple[float, float, int, int]:
    """(length in metres, cost, first segment, last segment) between two different nodes; infinite if there is none."""
    found = router.memo[_look_up(router, source, target)]
    if found[_COST] == UNREACHED:
        return np.inf, np.inf, -1, -1
    return found[_LENGTH] / CM_PER_M, found[_COST] / DM_PER_M, found[_FIRST], found[_LAST]


@leaf
def _towards(router: Router, label: int, hub: int) -> int:
    """The segment next to a node on its route to or from a hub; -1 at the hub."""
    low, high = router.start[label], router.start[label + 1] - 1
    while low < high:
        middle = (low + high) >> 1
        if router.entries[middle, HUB] < hub:
            low = middle + 1
        else:
            high = middle
    return int(router.entries[low, NEAR])


@leaf
def route_segments(graph: Graph, router: Router, source: int, target: int, out: Array, count: int) -> int:
    """Append the segments of a route, which must exist, to `out[:count]`. Returns the new count."""
    if source == target:
        return count
    hub = router.memo[_look_up(router, source, target), _HUB]
    segment = _towards(router, source, hub)
    while segment >= 0:
        out[count] = segment
        count += 1
        segment = _towards(router, np.int64(graph.head[segment]), hub)
    turn = count
    segment = _towards(router, len(router.spread) + target, hub)
    while segment >= 0:
        out[count] = segment
        count += 1
        segment = _towards(router, len(router.spread) + graph.tail[segment], hub)
    for at in range((count - turn) // 2):
        out[turn + at], out[count - 1 - at] = out[count - 1 - at], out[turn + at]
    return count
