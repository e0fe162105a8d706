import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stc_pipeline.measure.pass_correlations import pass_correlations
from stc_pipeline.stc.fleet.jams import chain
from stc_pipeline.stc.fleet.ladder import DEFAULTS
from stc_pipeline.stc.fleet.predict import predict
from tests import specification
from tests.stc.towns import FREE_KMH, NOTHING, joined, passes, ring, speeds, summary_of

PLACES = ring(4)
USUAL = passes(np.arange(8)[:, None], np.arange(0, 288, 4), 10, n_vehicles=3)
STEPS = st.tuples(st.sampled_from([0, 0.2, 0.9]), st.floats(0.001, 0.9), st.floats(1e-3, 1e3))


@given(st.lists(STEPS, min_size=1, max_size=8), st.booleans())
def test_the_chances_of_a_jam_are_those_of_every_path_of_the_chain(steps, looks_ahead):
    keep, share, odds = np.array(steps, np.float32).T.copy()
    keep[0] = 0
    expected = specification.chain(keep.astype(float), share, odds.astype(float), looks_ahead)
    assert chain(keep, share, odds, looks_ahead) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(("folds", "is_jam"), [([0], False), ([0, 0], True), ([0, 1], True)])
@pytest.mark.parametrize("n_intervals", [1, 5])
def test_a_standstill_needs_two_vehicles_whatever_their_folds(folds, n_intervals, is_jam):
    today = passes(0, 100 + np.arange(n_intervals)[:, None], 300, fold=folds, share=1 / n_intervals)
    found = speeds(PLACES, today, [USUAL])
    assert (found.jam_probability[0, 100] > 0.5) == is_jam
    assert (found.kmh[0, 100 + n_intervals // 2] < 0.2 * FREE_KMH) == is_jam


def test_a_jam_is_as_deep_as_its_vehicles_were_slow_and_ends_when_others_drive_freely():
    today = joined(passes([0, 1], 100, [60, 200], n_vehicles=5), passes([0, 1], 101, 10, n_vehicles=3))
    found = speeds(PLACES, today, [USUAL])
    assert found.kmh[:2, 100] == pytest.approx([6, 1.8], rel=0.15)
    assert found.high_kmh[0, 100] < FREE_KMH / 2
    assert found.kmh[0, 101] > 0.9 * FREE_KMH


def test_one_witness_is_enough_next_to_a_jam_or_where_jams_are_a_habit():
    lone, jam = passes(0, 100, 120), passes(0, [99, 100, 101], 120, n_vehicles=4)
    jammed_day = joined(USUAL, jam)

    def chance(today, *days):
        return speeds(PLACES, today, days).jam_probability[0, 100]

    assert chance(lone, USUAL, USUAL) < 0.2
    assert chance(lone, USUAL, jammed_day) < 0.2
    assert chance(lone, jammed_day, jammed_day) > 0.5
    assert chance(joined(lone, jam._replace(segment=jam.segment + 2)), USUAL, USUAL) > 0.5


@pytest.mark.parametrize(("hours", "is_habit"), [((7.75, 8.25, 8.75), True), ((5.25, 8.25, 11.25), False)])
def test_a_jam_that_comes_half_an_hour_earlier_or_later_each_day_is_still_a_habit(hours, is_habit):
    """Each earlier day has a jam of 15 minutes from one of `hours`. Today one vehicle is slow at 08:20."""
    days = [joined(USUAL, passes(0, int(12 * hour) + np.arange(3), 120, n_vehicles=4)) for hour in hours]
    assert (speeds(PLACES, passes(0, 100, 120), days).jam_probability[0, 100] > 0.5) == is_habit


def test_a_jam_that_has_lasted_is_forecast_to_last():
    def next_kmh(intervals):
        day = summary_of(PLACES, passes(0, intervals, 120, n_vehicles=4), [USUAL], looks_ahead=False)
        return predict(day, DEFAULTS, np.array([0]), np.array([100]), np.array([101])).kmh[0, 0]

    assert next_kmh([98, 99, 100]) < 0.4 * FREE_KMH < 0.5 * FREE_KMH < next_kmh([100]) < 0.8 * FREE_KMH


def test_neither_a_jam_nor_a_lone_stop_becomes_the_usual_speed():
    for odd in (passes(0, [99, 100, 101], 200, n_vehicles=10), passes(0, 101, 3000)):
        assert speeds(PLACES, NOTHING, [joined(USUAL, odd)]).kmh[0, 101] > 0.65 * FREE_KMH


@pytest.mark.parametrize(("lag", "fold"), [(0, 1), (-1, 1), (0, 0)])
def test_a_pairs_lag_and_correlation_are_measured_between_different_vehicles(lag, fold):
    time_s, intervals = np.random.default_rng(0).gamma(4, 2.5, 288), np.arange(288)
    today = joined(passes(1, intervals, time_s), passes(2, intervals, np.roll(time_s, lag), fold=fold))
    found = pass_correlations(summary_of(PLACES, today).day, [today])
    assert found.select("upstream", "segment", "lag_intervals").rows() == [(1, 2, lag)] * fold
    assert (found["correlation"] > 0.95).all()
