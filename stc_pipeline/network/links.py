"""Links: the roads from one real junction to the next, however many segments the map cuts them into."""

from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array, non_allocating_kernel
from stc_pipeline.network.graph import Graph, Roads

# What a link meets at its end: only ways out, or other traffic from a slower, an equal or a faster road.
FORK, MINOR_ROAD, EQUAL_ROAD, MAJOR_ROAD = range(4)
N_ENDINGS = 4
# Routing networks give service roads a walking pace to keep routes off them, not because anyone drives at it.
LOWEST_LIMIT_MS = 20 / 3.6


class Links(NamedTuple):
    link: Array
    """By segment."""
    start_m: Array
    """By segment: where it starts along its link."""
    length_m: Array
    last: Array
    """By link: its last segment."""
    ending: Array


def road_types(roads: Roads) -> Array:
    """For each segment, a number from 0 for its class of road and its limit."""
    return np.unique(roads.road_class * 1000 + np.rint(roads.graph.limit_ms).astype(int), return_inverse=True)[1]


def continuations(graph: Graph) -> Array:
    """For each segment, the next one if the node between them is a plain cut in the road; else -1."""
    segments, has_twin = np.arange(len(graph.tail)), graph.twin >= 0
    ways_on = np.diff(graph.leaving_start)[graph.head] - has_twin
    ways_in = np.diff(graph.entering_start)[graph.tail] - has_twin
    slot = graph.leaving_start[graph.head]
    first, second = (graph.leaving[np.minimum(at, len(segments) - 1)] for at in (slot, slot + 1))
    following = np.where(first == graph.twin, second, first)
    is_cut = (ways_on == 1) & (ways_in[following] == 1) & (following != segments) & (graph.twin[following] != segments)
    return np.where(is_cut, following, -1)


def build_links(graph: Graph) -> Links:
    following, n = continuations(graph), len(graph.tail)
    is_continued = np.zeros(n, bool)
    is_continued[following[following >= 0]] = True
    link, start_m, last = np.full(n, -1), np.zeros(n), np.empty(n, np.int64)
    # What is left after the links that start at a junction are rings, which may start anywhere.
    last = last[: _chain(np.argsort(is_continued, kind="stable"), following, graph.length_m, link, start_m, last)]
    return Links(link, start_m, start_m[last] + graph.length_m[last], last, _endings(graph, last))


@non_allocating_kernel
def _chain(starts: Array, following: Array, length_m: Array, link: Array, start_m: Array, last: Array) -> int:
    count = 0
    for segment in starts:
        if link[segment] < 0:
            metres = 0.0
            while segment >= 0 and link[segment] < 0:
                link[segment], start_m[segment], last[count] = count, metres, segment
                metres += length_m[segment]
                segment = following[segment]
            count += 1
    return count


def _endings(graph: Graph, last: Array) -> Array:
    """By the slowest and fastest of the roads into the junction. On a two-way street, two of them are its own."""
    n_nodes, node, limit = len(graph.leaving_start) - 1, graph.head[last], graph.limit_ms[last]
    slowest, fastest = np.full(n_nodes, np.inf), np.zeros(n_nodes)
    np.minimum.at(slowest, graph.head, graph.limit_ms)
    np.maximum.at(fastest, graph.head, graph.limit_ms)
    n_entering = np.diff(graph.entering_start)[node]
    n_as_fast = np.bincount(graph.head, graph.limit_ms == fastest[graph.head], n_nodes)[node]
    n_own = 1 + (graph.twin[last] >= 0)
    has_priority = (slowest[node] < limit) & (n_as_fast <= n_own)
    cases = [fastest[node] > limit, has_priority, n_entering <= n_own]
    return np.select(cases, [MAJOR_ROAD, MINOR_ROAD, FORK], EQUAL_ROAD)
