"""The paper's matcher: grid index, outlier distance and tracking candidates."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from stc_pipeline.matching.grid import DISTANCE, MAX_NEARBY, OFFSET, SEGMENT, build_grid, nearby, tracking_class
from tests.scenes import avenue, blocks, drive, match, records, streets

POINT = st.tuples(st.integers(-300, 300), st.integers(-300, 300))


@given(st.lists(st.lists(POINT, min_size=2, max_size=4, unique=True), min_size=1, max_size=6), st.integers(5, 120))
def test_the_grid_finds_what_a_search_of_every_segment_finds(lines, radius_m):
    roads = streets({str(number): line for number, line in enumerate(lines)})
    grid, places = build_grid(roads, float(radius_m)), np.empty((MAX_NEARBY, 7))
    for x, y in np.random.default_rng(0).uniform(-400, 400, (25, 2)):
        distances, closest = shapely.distance(roads.lines, shapely.Point(x, y)), {}
        for place in places[: nearby(grid, x, y, places)]:
            segment = int(place[SEGMENT])
            closest[segment] = min(closest.get(segment, np.inf), place[DISTANCE])
            on_road = roads.lines[segment].interpolate(place[OFFSET] / roads.graph.length_m[segment], normalized=True)
            assert on_road.distance(shapely.Point(x, y)) == pytest.approx(place[DISTANCE], abs=1e-6)
        assert closest == pytest.approx({at: metres for at, metres in enumerate(distances) if metres <= radius_m})


def test_among_more_roads_than_fit_the_nearest_are_kept():
    roads = streets(two_way=blocks(9, 30))
    places, x, y = np.empty((20, 7)), 3.0, 4.0
    assert nearby(build_grid(roads, 200.0), x, y, places) == 20
    assert np.sort(places[:, DISTANCE]) == pytest.approx(
        np.sort(shapely.distance(roads.lines, shapely.Point(x, y)))[:20]
    )


@pytest.mark.parametrize("matcher", ["greedy", "hmm"])
@pytest.mark.parametrize("max_distance_m", [20, 50, 200])
def test_a_fix_beyond_d_min_is_off_the_network(max_distance_m, matcher):
    inside, outside = (records([0], [(100, max_distance_m + by)], f"at {by}") for by in (-1, 1))
    settings = {"matcher": matcher, "max_distance_m": max_distance_m}
    points = match(streets(avenue(1, 300)), inside, outside, **settings).points
    assert points["status", "segment_id", "offset_m", "error_m"].rows() == [
        ("matched", "s0", pytest.approx(100, abs=0.1), pytest.approx(max_distance_m - 1, abs=0.1)),
        ("off_network", None, None, None),
    ]


def test_tracking_candidates_are_outward_neighbours_and_theirs():
    graph = streets(avenue(5, 100)).graph
    assert [tracking_class(graph, 1, segment) for segment in range(5)] == [3, 0, 1, 2, 3]


@pytest.mark.parametrize(("seconds", "expected"), [(20, "s2"), (400, "other0")])
def test_a_tracking_candidate_beats_a_nearer_road_while_the_last_fix_is_recent(seconds, expected):
    roads = streets(avenue(3, 100) | avenue(1, 300, "other", y=30))
    matched = match(roads, records([0, seconds], [(50, 0), (250, 20)]), matcher="greedy", max_gap_s=300)
    assert matched.points["segment_id"].to_list() == ["s0", expected]


def test_without_a_tracking_candidate_in_reach_the_nearest_road_is_taken():
    matched = match(streets(avenue(8, 200)), records([0, 100], [(100, 0), (1100, 5)]), matcher="greedy")
    assert matched.route == ["s0", "s1", "s2", "s3", "s4", "s5"]
    assert matched.metres == pytest.approx(1000, abs=1)


@pytest.mark.parametrize("sensors", [False, True])
def test_the_direction_of_travel_picks_the_side_of_a_street(sensors):
    trip = drive([(550, 0), (50, 0)], sensors=sensors)
    assert match(streets(two_way=avenue(3, 200)), trip, matcher="greedy").route == ["-s2", "-s1", "-s0"]
