from itertools import product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stc_pipeline.network import upstream
from stc_pipeline.network.links import continuations
from stc_pipeline.network.upstream import find_pair, index_pairs, upstream_pairs
from tests.scenes import avenue, blocks, graph_of, graphs, streets


def pairs_by_brute_force(graph, max_product):
    """Floyd and Warshall on (metres, intersections), so that of two equally short drives the one with fewer counts."""
    segments, following = range(len(graph.tail)), continuations(graph)
    best = dict.fromkeys(product(segments, repeat=2), (np.inf, 0))
    for a, b in best:
        if graph.head[a] == graph.tail[b] and graph.twin[b] != a:
            best[a, b] = ((graph.length_m[a] + graph.length_m[b]) / 2, int(following[a] < 0))
    for via, a, b in product(segments, repeat=3):
        best[a, b] = min(best[a, b], (best[a, via][0] + best[via, b][0], best[a, via][1] + best[via, b][1]))
    return {
        (a, b, metres, count)
        for (a, b), (metres, count) in best.items()
        if a not in (b, graph.twin[b]) and metres * max(count, 1) <= max_product
    }


def with_side_streets(arcs, nodes, n_nodes):
    """A long way out of each of `nodes` makes it an intersection."""
    return graph_of([*arcs, *((node, n_nodes, 5000, 50) for node in nodes)], n_nodes + 1)


@given(graphs(), st.sampled_from([50, 300, 600, 2000, 20_000]))
def test_pairs_agree_with_brute_force(graph, max_product):
    pairs = upstream_pairs(graph, float(max_product))
    assert sorted(pairs.rows()) == sorted(pairs_by_brute_force(graph, max_product))


def test_the_limit_is_on_metres_times_intersections():
    line = with_side_streets([(node, node + 1, 200, 50) for node in range(5)], range(1, 5), 6)
    into_last = upstream_pairs(line, 1800.0).filter(segment=4)
    assert into_last.rows() == [(3, 4, 200, 1), (2, 4, 400, 2), (1, 4, 600, 3)]
    assert len(upstream_pairs(line, 1799.0).filter(segment=4)) == 2


def test_a_plain_cut_is_no_intersection():
    line = with_side_streets([(node, node + 1, 200, 50) for node in range(5)], [2], 6)
    into_last = upstream_pairs(line, 700.0).filter(segment=4)
    assert into_last.rows() == [(3, 4, 200, 0), (2, 4, 400, 0), (1, 4, 600, 1)]
    assert upstream_pairs(line, 300.0).filter(segment=4).rows() == [(3, 4, 200, 0)]


def test_nothing_is_upstream_by_way_of_a_u_turn():
    roads = streets(two_way=avenue(4, 100))
    pairs = upstream_pairs(roads.graph, 2000.0)
    is_westward = roads.ids.str.starts_with("-")
    assert len(pairs) == 12
    assert is_westward.gather(pairs["upstream"]).equals(is_westward.gather(pairs["segment"]))


def test_pairs_of_two_way_streets_agree_with_brute_force():
    graph = streets(two_way=blocks(2, 50)).graph
    graph = graph._replace(length_m=graph.length_m.round())
    assert sorted(upstream_pairs(graph, 2000.0).rows()) == sorted(pairs_by_brute_force(graph, 2000))


def test_a_longer_drive_with_fewer_intersections_does_not_stand_in_for_the_shortest():
    # From node 1 to node 7: 60 m through five more junctions, or 100 m directly.
    alley = [(node, node + 1, 10, 50) for node in range(1, 7)]
    graph = with_side_streets([(0, 1, 10, 50), (7, 8, 10, 50), (1, 7, 100, 50), *alley], range(2, 7), 9)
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
