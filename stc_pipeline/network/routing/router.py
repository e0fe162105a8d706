"""Best routes between nodes, looked up in hub labels."""

from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array, inlined, int64
from stc_pipeline.network.graph import Graph
from stc_pipeline.network.routing.labels import (
    AFTER,
    AWAY,
    BEFORE,
    CM_PER_M,
    COST,
    DM_PER_M,
    HEAD,
    HUB,
    LENGTH,
    NEAR,
    TAIL,
    Labels,
)

MEMO_BITS = 14
UNREACHED = 1 << 30
FIRST_RADIUS = 500 * DM_PER_M
# Columns of a remembered route.
_FROM, _TO, _LENGTH, _COST, _FIRST, _LAST, _HUB = range(7)


class Router(NamedTuple):
    """Labels with the working memory of one thread. What it remembers changes the speed, never the answer."""

    start: Array
    entries: Array
    arcs: Array
    memo: Array
    spread: Array
    """By hub: the cost from it to the last target, and the entry that says so."""
    spread_rows: Array
    """The first entry that has been spread, and the one after the last."""


def new_router(labels: Labels) -> Router:
    spread = np.full((len(labels.start) // 2, 2), UNREACHED, np.int32)
    return Router(*labels, np.full((1 << MEMO_BITS, 8), -1, np.int32), spread, np.zeros(2, np.int64))


@inlined
def _best_hub(router: Router, source: int, target: int) -> tuple[int, int]:
    """(cost, the source's entry for the hub) of the best route, or (UNREACHED, -1).

    Labels list their nearest hubs first and most routes are short, so both are read only as far as needed.
    """
    entries, spread, rows = router.entries, router.spread, router.spread_rows
    first, end = router.start[len(spread) + target], router.start[len(spread) + target + 1]
    if rows[0] != first:
        for at in range(rows[0], rows[1]):
            spread[entries[at, HUB], 0] = UNREACHED
        rows[0] = rows[1] = first
    radius = FIRST_RADIUS
    while True:
        at = rows[1]
        while at < end and entries[at, COST] <= radius:
            spread[entries[at, HUB], 0], spread[entries[at, HUB], 1] = entries[at, COST], at
            at += 1
        rows[1] = at
        best, outward = UNREACHED, -1
        for at in range(router.start[source], router.start[source + 1]):
            if entries[at, COST] > min(best, radius):
                break
            cost = spread[entries[at, HUB], 0] + entries[at, COST]
            if cost < best:
                best, outward = cost, at
        if best <= radius:
            return best, outward
        radius = min(best, 4 * radius)


@inlined
def _look_up(router: Router, source: int, target: int) -> int:
    """The memo's row for this route."""
    row = (source * 40503 + target * 7) & ((1 << MEMO_BITS) - 1)
    memo, entries = router.memo, router.entries
    if memo[row, _FROM] != source or memo[row, _TO] != target:
        cost, outward = _best_hub(router, source, target)
        memo[row, _FROM], memo[row, _TO], memo[row, _COST] = source, target, cost
        if outward >= 0:
            inward = router.spread[entries[outward, HUB], 1]
            memo[row, _LENGTH] = entries[outward, LENGTH] + entries[inward, LENGTH]
            memo[row, _FIRST] = entries[outward, NEAR] if entries[outward, NEAR] >= 0 else entries[inward, AWAY]
            memo[row, _LAST] = entries[inward, NEAR] if entries[inward, NEAR] >= 0 else entries[outward, AWAY]
            memo[row, _HUB] = entries[inward, HUB]
    return row


@inlined
def route(router: Router, source: int, target: int) -> tuple[float, float, int, int]:
    """(length in metres, cost, first segment, last segment) between two different nodes; infinite if there is none."""
    found = router.memo[_look_up(router, source, target)]
    if found[_COST] == UNREACHED:
        return np.inf, np.inf, -1, -1
    first, last = router.arcs[found[_FIRST], AFTER], router.arcs[found[_LAST], BEFORE]
    return found[_LENGTH] * (1 / CM_PER_M), found[_COST] * (1 / DM_PER_M), first, last


@inlined
def _towards(router: Router, label: int, hub: int) -> int:
    """The segment next to a node on its route to or from a hub, which its label must list; -1 at the hub."""
    at = router.start[label]
    while router.entries[at, HUB] != hub:
        at += 1
    return int(router.entries[at, NEAR])


@inlined
def route_segments(graph: Graph, router: Router, source: int, target: int, out: Array, count: int) -> int:
    """Append the segments of a route, which must exist, to `out[:count]`. Returns the new count."""
    if source == target:
        return count
    hub = router.memo[_look_up(router, source, target), _HUB]
    segment = _towards(router, source, hub)
    while segment >= 0:
        out[count] = segment
        count += segment < len(graph.tail)  # a turn is no segment
        segment = _towards(router, int64(router.arcs[segment, HEAD]), hub)
    turn = count
    segment = _towards(router, len(router.spread) + target, hub)
    while segment >= 0:
        out[count] = segment
        count += segment < len(graph.tail)
        segment = _towards(router, len(router.spread) + router.arcs[segment, TAIL], hub)
    for at in range((count - turn) // 2):
        out[turn + at], out[count - 1 - at] = out[count - 1 - at], out[turn + at]
    return count
