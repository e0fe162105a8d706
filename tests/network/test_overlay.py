"""Lines are laid on roads by shape and direction."""

from itertools import pairwise

import numpy as np
import shapely
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from stc_pipeline.network.overlay import lay
from tests.scenes import lonlat

CUTS = st.sets(st.integers(1, 19), max_size=6).map(lambda inner: [0, *sorted(50 * at for at in inner), 1000])


def lines(*points):
    return np.array([shapely.LineString(lonlat(line)) for line in points])


@given(CUTS, CUTS, st.floats(0, 10))
def test_two_cuttings_of_a_road_share_the_metres_that_they_overlap_by(ours, theirs, aside_m):
    cut = [lines(*([(a, y), (b, y)] for a, b in pairwise(xs))) for xs, y in ((ours, aside_m), (theirs, 0))]
    overlap = [[max(min(b, d) - max(a, c), 0) for c, d in pairwise(theirs)] for a, b in pairwise(ours)]
    assert lay(*cut).shared_m.toarray() == approx(np.array(overlap), abs=6)


def test_neither_the_other_direction_nor_a_cross_street_is_taken():
    roads = lines([(200, 0), (0, 0)], [(100, -100), (100, 100)])
    assert lay(lines([(0, 0), (200, 0)]), roads).found_share == approx([0])


def test_a_service_road_beside_a_main_road_does_not_get_its_speeds():
    found = lay(lines([(0, 1), (200, 1)], [(0, 15), (200, 15)], [(100, 0), (400, 0)]), lines([(0, 0), (200, 0)]))
    assert found.found_share == approx([1, 0, 1 / 3], abs=0.05)
