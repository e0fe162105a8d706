import heapq

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import csgraph_from_dense, dijkstra

from stc_pipeline.network.routing import labels
from stc_pipeline.network.routing.heap import pop, push
from stc_pipeline.network.routing.labels import build_labels, segment_costs
from stc_pipeline.network.routing.router import new_router, route, route_segments
from tests.scenes import graph_of, graphs, streets


def costs_by_scipy(graph):
    direct = np.full((len(graph.leaving_start) - 1,) * 2, np.inf)
    np.minimum.at(direct, (graph.tail, graph.head), segment_costs(graph))
    return dijkstra(csgraph_from_dense(direct, null_value=np.inf))


def segments_between(graph, router, source, target):
    path = np.empty(len(graph.tail), np.int64)
    return path[: route_segments(graph, router, source, target, path, 0)].tolist()


def assert_best_routes(graph, pairs):
    router, best = new_router(build_labels(graph)), costs_by_scipy(graph)
    for source, target in pairs:
        if source == target:
            continue
        metres, cost, first, last = route(router, source, target)
        if np.isinf(best[source, target]):
            assert (metres, first) == (np.inf, -1)
            continue
        path = segments_between(graph, router, source, target)
        assert [source, *graph.head[path]] == [*graph.tail[path], target]
        assert (first, last) == (path[0], path[-1])
        # Costs are kept in decimetres and lengths in centimetres.
        assert cost == pytest.approx(best[source, target], abs=0.1 * len(path))
        assert cost == pytest.approx(segment_costs(graph)[path].sum(), abs=0.1 * len(path))
        assert metres == pytest.approx(graph.length_m[path].sum(), abs=0.01 * len(path))


def city(side, seed=0):
    """A grid of uneven blocks in which one direction in five is closed."""
    rng, node = np.random.default_rng(seed), np.arange(side * side).reshape(side, side)
    ends = [*zip(node[:-1].flat, node[1:].flat, strict=True), *zip(node[:, :-1].flat, node[:, 1:].flat, strict=True)]
    ends += [(head, tail) for tail, head in ends]
    arcs = [(*end, rng.uniform(40, 400), rng.choice([30, 50, 80])) for end in ends if rng.random() > 0.2]
    return graph_of(arcs, side * side)


@given(graphs())
def test_every_route_is_as_good_as_dijkstras(graph):
    assert_best_routes(graph, np.ndindex((len(graph.leaving_start) - 1,) * 2))


def test_routes_across_a_city_are_as_good_as_dijkstras():
    assert_best_routes(city(25), np.random.default_rng(1).integers(625, size=(400, 2)).tolist())


def test_labels_that_outgrow_their_pool_are_the_same(monkeypatch):
    graph = city(25)
    roomy = build_labels(graph)
    monkeypatch.setattr(labels, "FIRST_POOL_ROWS_PER_NODE", 1)
    np.testing.assert_array_equal(build_labels(graph).entries, roomy.entries)


@given(graphs(), st.lists(st.tuples(st.integers(0, 8), st.integers(0, 8)), max_size=30))
def test_an_answer_does_not_depend_on_earlier_questions(graph, questions):
    built, n_nodes = build_labels(graph), len(graph.leaving_start) - 1
    used = new_router(built)
    for source, target in ((a % n_nodes, b % n_nodes) for a, b in questions if (a - b) % n_nodes):
        assert route(used, source, target) == route(new_router(built), source, target)


@pytest.mark.parametrize(("bypass_m", "expected"), [(1300, [1]), (1500, [0])])
def test_a_road_twice_as_fast_is_worth_41_percent_more_distance(bypass_m, expected):
    graph = graph_of([(0, 1, 1000, 50), (0, 1, bypass_m, 100)], 2)
    assert segments_between(graph, new_router(build_labels(graph)), 0, 1) == expected


@given(st.lists(st.none() | st.tuples(st.integers(0, 2**34), st.integers(0, 2**28 - 1))))
def test_the_heap_agrees_with_heapq(actions):
    heap, size, expected = np.empty(len(actions), np.int64), 0, []
    for action in actions:
        if action:
            size = push(heap, size, *action)
            heapq.heappush(expected, action)
        elif expected:
            cost, item, size = pop(heap, size)
            assert (cost, item) == heapq.heappop(expected)
    assert size == len(expected)


def test_only_the_same_street_backwards_is_a_twin():
    roads = streets({"crescent": [(200, 0), (100, 80), (0, 0)]}, {"street": [(0, 0), (200, 0)]})
    assert roads.ids.to_list() == ["crescent", "street", "-street"]
    assert roads.graph.twin.tolist() == [-1, 2, 1]
