"""A graph in which banned turns cannot be made, for routers that know only nodes."""

import numpy as np

from stc_pipeline.core.compiled import Array
from stc_pipeline.network.graph import Graph, group_rows


def with_turns(graph: Graph, banned: Array) -> tuple[Graph, Array]:
    """The graph, and for each of its arcs the segments (before, after) that it joins; a segment's own number twice.

    At a junction with a ban, every segment gets a node of its own, and an arc of no length for each lawful turn.
    """
    n, n_nodes = len(graph.tail), len(graph.leaving_start) - 1
    own = np.repeat(np.arange(n, dtype=np.int32)[:, None], 2, axis=1)
    if not len(banned):
        return graph, own
    junctions, forbidden = np.unique(graph.head[banned[:, 0]]), set(map(tuple, banned.tolist()))
    arriving, departing = np.flatnonzero(np.isin(graph.head, junctions)), np.flatnonzero(np.isin(graph.tail, junctions))
    head, tail = graph.head.copy(), graph.tail.copy()
    head[arriving] = n_nodes + np.arange(len(arriving))
    tail[departing] = n_nodes + len(arriving) + np.arange(len(departing))
    lawful = [
        (before, after)
        for before, node in zip(arriving.tolist(), graph.head[arriving].tolist(), strict=True)
        for after in graph.leaving[graph.leaving_start[node] : graph.leaving_start[node + 1]].tolist()
        if (before, after) not in forbidden
    ]
    turns = np.array(lawful, np.int32).reshape(-1, 2)
    tail, head = np.append(tail, head[turns[:, 0]]), np.append(head, tail[turns[:, 1]])
    n_nodes += len(arriving) + len(departing)
    added = ((graph.length_m, 0), (graph.limit_ms, 1), (graph.twin, -1))
    length_m, limit_ms, twin = (np.pad(values, (0, len(turns)), constant_values=fill) for values, fill in added)
    expanded = Graph(tail, head, length_m, limit_ms, twin, *group_rows(tail, n_nodes), *group_rows(head, n_nodes))
    return expanded, np.concatenate([own, turns])
