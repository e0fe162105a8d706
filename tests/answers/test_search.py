"""The search against a slow one that tries every path."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stc_pipeline.answers.driving import ALONG_A_PATH, SpeedTable, legs_of, time_and_band
from stc_pipeline.answers.places import Places, Turns
from stc_pipeline.answers.search import quickest
from stc_pipeline.core.ragged import spread
from stc_pipeline.network.graph import group_rows
from tests.scenes import graphs


def turns_of(graph):
    before, at = spread(graph.leaving_start, graph.head)
    return Turns(group_rows(before, len(graph.head))[0], graph.leaving[at], graph.length_m, graph.twin)


def by_relaxing(turns, table, first, last, depart_s):
    """Seconds from the middle of one segment to a quarter along another."""

    def after(segment, share, clock_s):
        return clock_s + legs_of(table, np.array([segment]), share * turns.length_m[[segment]], clock_s)[0][0]

    left, best = {first: after(first, 0.5, depart_s)}, np.inf
    for _ in turns.length_m:
        for segment, clock_s in list(left.items()):
            for onto in turns.onto[turns.start[segment] : turns.start[segment + 1]]:
                left[onto] = min(left.get(onto, np.inf), after(onto, 1, clock_s))
                best = min(best, after(onto, 0.25, clock_s)) if onto == last else best
    return best - depart_s


@pytest.mark.parametrize("is_compiled", [False, True])
@given(graphs(6), st.integers(0, 1000))
def test_no_path_is_quicker(is_compiled, graph, seed):
    rng, turns = np.random.default_rng(seed), turns_of(graph)
    table = SpeedTable(np.arange(1.0, 9) * 30, rng.choice([0, 10, 50], (8, len(graph.head))).astype(np.float32))
    (first, last), depart_s = rng.integers(len(graph.head), size=2), rng.uniform(0, 200)
    ends = (
        Places(np.array([at]), share * graph.length_m[[at]], np.zeros(1)) for at, share in ((first, 0.5), (last, 0.25))
    )
    found, best = quickest(turns, table, *ends, depart_s, is_compiled), by_relaxing(turns, table, first, last, depart_s)
    assert (found is None) == np.isinf(best)
    if found:
        path = found[2]
        assert legs_of(table, path.segment, path.metres, depart_s)[0].sum() == pytest.approx(best)
        assert (graph.head[path.segment[:-1]] == graph.tail[path.segment[1:]]).all()


def test_the_band_of_a_long_drive_does_not_shrink_to_nothing():
    widths = []
    for n in (5, 50, 5000):
        total, low, high = time_and_band(np.full(n, 20.0), np.full(n, 0.2), np.full(n, 10.0), ALONG_A_PATH)
        assert low < total < high
        widths.append((high - low) / total)
    assert widths[0] > widths[1] > widths[2] > 0.2
