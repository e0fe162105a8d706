from itertools import product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stc_pipeline.network import upstream
from stc_pipeline.network.upstream import find_pair, index_pairs, upstream_pairs
from tests.scenes import blocks, graph_of, graphs, streets


def pairs_by_brute_force(graph, max_product):
    """Floyd and Warshall on (metres, segments), so that of two equally short drives the one with fewer counts."""
    nodes, segments = range(len(graph.leaving_start) - 1), range(len(graph.tail))
    best = {(a, b): (0 if a == b else np.inf, 0) for a in nodes for b in nodes}
    for tail, head, metres in zip(graph.tail, graph.head, graph.length_m, strict=True):
        best[tail, head] = min(best[tail, head], (metres, 1))
    for via, a, b in product(nodes, repeat=3):
        best[a, b] = min(best[a, b], (best[a, via][0] + best[via, b][0], best[a, via][1] + best[via, b][1]))
    found = set()
    for before, segment in product(segments, repeat=2):
        between, count = best[graph.head[before], graph.tail[segment]]
        metres = between + (graph.length_m[before] + graph.length_m[segment]) / 2
        if before != segment and metres * (count + 1) <= max_product:
            found.add((before, segment, metres, count + 1))
    return found


@given(graphs(), st.sampled_from([50, 300, 600, 2000, 20_000]))
def test_pairs_agree_with_brute_force(graph, max_product):
    pairs = upstream_pairs(graph, float(max_product))
    assert sorted(pairs.rows()) == sorted(pairs_by_brute_force(graph, max_product))


def test_the_limit_is_on_metres_times_intersections():
    line = graph_of([(node, node + 1, 200, 50) for node in range(5)], 6)
    into_last = upstream_pairs(line, 1800.0).filter(segment=4)
    assert into_last.rows() == [(3, 4, 200, 1), (2, 4, 400, 2), (1, 4, 600, 3)]
    assert len(upstream_pairs(line, 1799.0).filter(segment=4)) == 2


def test_a_longer_drive_with_fewer_intersections_does_not_stand_in_for_the_shortest():
    # From node 1 to node 7: 60 m through five more junctions, or 100 m directly.
    alley = [(node, node + 1, 10, 50) for node in range(1, 7)]
    graph = graph_of([(0, 1, 10, 50), (7, 8, 10, 50), (1, 7, 100, 50), *alley], 9)
    assert upstream_pairs(graph, 250.0).filter(upstream=0, segment=1).is_empty()
    assert upstream_pairs(graph, 490.0).filter(upstream=0, segment=1).rows() == [(0, 1, 70, 7)]


def test_pairs_do_not_depend_on_how_the_search_is_batched(monkeypatch):
    graph = streets(two_way=blocks(5, 100)).graph
    at_once = upstream_pairs(graph, 2000.0)
    monkeypatch.setattr(upstream, "SEGMENTS_PER_CALL", 7)
    assert len(at_once) > 2000
    assert upstream_pairs(graph, 2000.0).equals(at_once)


@given(graphs())
def test_the_index_finds_each_pair_and_lists_the_nearest_first(graph):
    frame, n_segments = upstream_pairs(graph, 2000.0), len(graph.tail)
    pairs, rows = index_pairs(frame, n_segments), {pair[:2]: row for row, pair in enumerate(frame.rows())}
    for before, segment in product(range(n_segments), repeat=2):
        assert find_pair(pairs, before, segment) == rows.get((before, segment), -1)
    for distances in np.split(pairs.distance_m, pairs.start[1:-1]):
        assert distances.tolist() == sorted(distances)
