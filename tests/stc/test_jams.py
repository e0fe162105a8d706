import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stc_pipeline.measure.stretches import build_stretches
from stc_pipeline.stc.plus.fleet.cells import Cells
from stc_pipeline.stc.plus.fleet.jams import jam_chain, jam_chances, jam_odds
from stc_pipeline.stc.plus.fleet.neighbours import StretchPairs, learn_correlations
from tests.scenes import avenue, streets

STRETCH = build_stretches(streets(avenue(1, 200)))
PACE = 1.3 * STRETCH.free_pace


@given(st.dictionaries(st.integers(0, 7), st.floats(10, 200), min_size=1))
def test_the_chances_of_a_jam_are_those_of_every_path_of_the_chain(seconds):
    interval, time_s = np.array(sorted(seconds), np.int16), np.array([seconds[at] for at in sorted(seconds)], "f4")
    cells = Cells(np.array([0, len(time_s)]), interval, time_s, np.full_like(time_s, 200), np.ones(len(time_s), "u1"))
    odds, chance = jam_chances(cells, STRETCH, PACE, 300)
    stay, (onset,) = jam_chain(STRETCH, PACE, 300)
    paths = np.array(list(itertools.product([0, 1], repeat=8)))
    to_jam = np.column_stack([np.full(len(paths), onset / (1 - stay + onset)), np.where(paths[:, :-1], stay, onset)])
    weight = np.where(paths, to_jam, 1 - to_jam).prod(axis=1) * np.where(paths[:, interval], odds, 1).prod(axis=1)
    assert chance == pytest.approx(weight @ paths[:, interval] / weight.sum(), abs=2e-3)


def test_several_slow_vehicles_say_more_than_one():
    one, four = (jam_odds(n * 70.0, n * 200.0, PACE[0], STRETCH.free_pace[0], 200.0) for n in (1, 4))
    assert four > 5 * one


@pytest.mark.parametrize(("folds", "is_jam"), [([1], False), ([1, 1], False), ([1, 2], True), ([7], True)])
def test_a_standstill_needs_more_than_one_vehicle(folds, is_jam):
    n, vehicles = len(folds), np.array([bits.bit_count() for bits in folds], "f4")
    cells = Cells(np.array([0, n]), np.arange(n, dtype=np.int16), 280 * vehicles, 40 * vehicles, np.array(folds, "u1"))
    assert (jam_chances(cells, STRETCH, PACE, 300)[1] > 0.9).all()
    assert (jam_chances(cells, STRETCH, PACE, 300, needs_witnesses=True)[1] > 0.5).tolist() == [is_jam] * n


@pytest.mark.parametrize(("lag", "same_vehicles"), [(0, False), (-2, False), (0, True)])
def test_a_pairs_lag_and_correlation_are_measured_between_different_vehicles(lag, same_vehicles):
    n = 3000
    time_s = np.random.default_rng(0).gamma(4, 6, n).astype(np.float32)
    cells = Cells(
        np.array([0, n, 2 * n]),
        np.tile(np.arange(n, dtype=np.int16), 2),
        np.concatenate([time_s, np.roll(time_s, lag)]),
        np.full(2 * n, 200, np.float32),
        np.repeat(np.array([1, 1 if same_vehicles else 2], np.uint8), n),
    )
    pair = StretchPairs(np.array([0], np.int32), np.array([1], np.int32), np.array([240.0]), np.array([0]))
    found = learn_correlations(pair, [(cells, np.full(2 * n, 24.0))], np.full(2, 0.1), 60)
    if same_vehicles:
        assert found.n_intervals.tolist() == [0]
    else:
        assert found.lag.tolist() == [lag]
        assert found.correlation[0] > 0.9
