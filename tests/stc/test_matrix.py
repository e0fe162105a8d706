"""`complete` on a made-up motorway of detectors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from stc_pipeline.stc import SOURCES, complete
from stc_pipeline.stc.matrix.week import guess_first_weekday

PER_DAY, N = 96, 16
LINKS = [(road, road + 1, 1) for road in range(N - 1)]
METHODS = [{"method": "stc"}, {"look_ahead": False}, {"look_ahead": True}]


def motorway(n_days, seed=0, weekends=()):
    """A morning peak on working days, and slowdowns that move down the road by a detector an interval."""
    rng, n = np.random.default_rng(seed), n_days * PER_DAY
    wave = lfilter([1], [1, -0.7], rng.normal(0, 5, n + N))
    peak = 35 * np.exp(-(((np.arange(n) % PER_DAY - 32) / 6) ** 2)) * ~np.isin(np.arange(n) // PER_DAY, weekends)
    columns = [90 - peak + wave[N - road : N - road + n] for road in range(N)]
    return np.array(columns).T + rng.uniform(-8, 8, N) + rng.normal(0, 1, (n, N))


def with_gaps(speeds, share=0.3):
    return np.where(np.random.default_rng(9).random(speeds.shape) < share, np.nan, speeds)


def last_day_error(found, truth, seen):
    return np.sqrt(np.mean((found - truth)[-PER_DAY:][np.isnan(seen[-PER_DAY:])] ** 2))


@pytest.fixture(scope="module")
def case():
    truth = motorway(3)
    seen = with_gaps(truth)
    return truth, seen, {ahead: complete(seen, LINKS, "stc_plus", PER_DAY, ahead) for ahead in (False, True)}


def test_it_beats_interpolation_even_without_looking_ahead(case):
    truth, seen, done = case
    rows = np.arange(len(seen))
    linear = np.array([np.interp(rows, rows[~np.isnan(column)], column[~np.isnan(column)]) for column in seen.T]).T
    ahead, causal = (last_day_error(done[ahead].speeds, truth, seen) for ahead in (True, False))
    assert ahead < causal < 0.9 * last_day_error(linear, truth, seen)


def test_the_links_are_what_helps(case):
    truth, seen, done = case
    alone = complete(seen, [], intervals_per_day=PER_DAY).speeds
    assert last_day_error(done[True].speeds, truth, seen) < 0.7 * last_day_error(alone, truth, seen)


@pytest.mark.parametrize("ahead", [False, True])
def test_the_band_holds_about_four_speeds_in_five(case, ahead):
    truth, seen, done = case
    is_inside = (done[ahead].low <= truth) & (truth <= done[ahead].high)
    assert 0.72 < is_inside[PER_DAY:][np.isnan(seen[PER_DAY:])].mean() < 0.92


def test_measured_speeds_are_kept_and_marked(case):
    _, seen, done = case
    is_measured = ~np.isnan(seen)
    np.testing.assert_array_equal(done[True].speeds[is_measured], seen[is_measured])
    np.testing.assert_array_equal(done[True].source == SOURCES.index("measured"), is_measured)


@pytest.mark.parametrize("cut", [1, 50, PER_DAY, 2 * PER_DAY + 41])
def test_without_look_ahead_later_data_change_nothing(case, cut):
    _, seen, done = case
    later = with_gaps(motorway(1, seed=1) / 3, 0.6)[:37]
    for changed in (seen[:cut], np.vstack([seen[:cut], later])):
        again = complete(changed, LINKS, intervals_per_day=PER_DAY, look_ahead=False)
        for name in ("speeds", "low", "high", "source"):
            np.testing.assert_array_equal(getattr(again, name)[:cut], getattr(done[False], name)[:cut])


def test_a_detector_that_never_reports_follows_its_neighbours():
    truth = motorway(2)
    seen = np.where(np.arange(N) == 8, np.nan, truth)
    done = complete(seen, LINKS, intervals_per_day=PER_DAY)
    assert np.corrcoef(done.speeds[:, 8], truth[:, 8])[0, 1] > 0.9
    assert SOURCES[done.source[50, 8]] == "correlated"


@pytest.mark.parametrize("first", range(7))
def test_weekends_are_found(first):
    speeds = with_gaps(motorway(9, weekends=[day for day in range(9) if (first + day) % 7 >= 5]))
    assert guess_first_weekday(speeds.reshape(9, PER_DAY, N), list(range(9))) == first


def test_no_weekend_is_found_where_there_is_none():
    assert guess_first_weekday(with_gaps(motorway(9)).reshape(9, PER_DAY, N), list(range(9))) is None


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 2**32), st.integers(0, 12), st.integers(0, 4), st.sampled_from([1, 5, 288]), st.floats(0, 1))
def test_any_matrix_is_filled_and_left_unchanged(seed, n, n_segments, per_day, vacant):
    rng = np.random.default_rng(seed)
    seen = with_gaps(rng.choice([0.0, 3.0, 50.0, 300.0], (n, n_segments)), vacant)
    links = np.c_[rng.integers(0, max(n_segments, 1), (n_segments, 2)), rng.choice([0, 2, 10**12], n_segments)]
    before = seen.copy()
    for options in METHODS:
        done = complete(seen, links, intervals_per_day=per_day, history_days=2, **options)
        assert done.speeds.shape == seen.shape
        assert np.all(np.isfinite(done.speeds) & (done.speeds >= 0))
        assert done.low is None or np.all((done.low <= done.speeds) & (done.speeds <= done.high))
        np.testing.assert_array_equal(seen, before)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"speeds": [1.0, 2.0]}, r"\[interval, segment\]"),
        ({"speeds": [[50, -1]]}, r"speeds\[0, 1\] is -1.*NaN"),
        ({"speeds": [[50, np.inf]]}, r"speeds\[0, 1\] is inf"),
        ({"links": [[0, 1]]}, r"\[n, 3\]"),
        ({"links": [[0, 1, 0], [0, 2, 0]]}, r"links\[1\].*from 0 to 1"),
        ({"links": [[0, 1, -1]]}, r"links\[0\]"),
        ({"links": [[0, 1, 0.5]]}, "whole intervals"),
        ({"method": "kriging"}, "use 'stc_plus' or 'stc'"),
        ({"intervals_per_day": 0}, "at least 1"),
        ({"free_flow_kmh": [50, 50, 50]}, "or 2 of them"),
    ],
)
def test_a_mistake_is_named(change, words):
    with pytest.raises(ValueError, match=words):
        complete(**{"speeds": [[50, np.nan]], "links": [[0, 1, 0]]} | change)
