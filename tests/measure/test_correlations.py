import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stc_pipeline.measure.correlations import correlation_windows, fewest_intervals

WINDOW = 12


@pytest.fixture(scope="session")
def correlate(pairs):
    """One lag for every pair and window, or a [window, pair] table of them."""

    def rows(speeds, lags, first=0, threads=1):
        lags = np.full((-((first - len(speeds)) // WINDOW), 3), lags, np.int8)
        return pl.concat(correlation_windows(speeds, first, pairs, lags, WINDOW, threads))

    return rows


def echo(n, lag):
    """Speeds in which s1 repeats s0 `lag` intervals later, at half the speed. s2 is never covered."""
    series = np.random.default_rng(0).uniform(20, 60, n + lag)
    return np.column_stack([series[lag:], series[:n] / 2, np.full(n, np.nan)])


def test_a_planted_lag_correlates_perfectly_and_no_other_does(correlate):
    speeds = echo(3 * WINDOW, 2)
    assert correlate(speeds, 2).rows() == [(0, at, 2, pytest.approx(1), n) for at, n in enumerate([10, 12, 12])]
    assert all(correlate(speeds, lag)["correlation"].max() < 0.8 for lag in (0, 1, 3))


def test_the_first_window_reaches_across_midnight(correlate):
    assert correlate(echo(5 + WINDOW, 3), 3, first=5).rows() == [(0, 0, 3, pytest.approx(1), WINDOW)]


@pytest.mark.parametrize("segment", [0, 1])
@pytest.mark.parametrize("speed", [0, 33.3])
def test_a_flat_window_has_no_correlation(correlate, segment, speed):
    speeds = echo(2 * WINDOW, 0)
    speeds[:WINDOW, segment] = speed
    assert correlate(speeds, 0)["window"].to_list() == [1]


@pytest.mark.parametrize(("n_covered", "n_rows"), [(3, 0), (4, 1)])
def test_too_few_covered_intervals_give_no_correlation(correlate, n_covered, n_rows):
    speeds = echo(WINDOW, 0)
    speeds[n_covered:, 0] = np.nan
    assert len(correlate(speeds, 0)) == n_rows


@given(st.integers(0, 1000), st.integers(1, 40), st.integers(0, 4), st.floats(0, 0.6), st.sampled_from([1, 3]))
def test_windows_agree_with_numpy(correlate, pairs, seed, n_intervals, first, vacant_share, threads):
    rng = np.random.default_rng(seed)
    speeds = rng.uniform(0, 100, (first + n_intervals, 3)).astype(np.float32)
    speeds[rng.random(speeds.shape) < vacant_share] = np.nan
    lags, expected = rng.choice([0, 1, 2, 5, 127], (-(-n_intervals // WINDOW), 3)), []
    for (window, pair), lag in np.ndenumerate(lags):
        now = np.arange(first, len(speeds))[window * WINDOW :][:WINDOW]
        now = now[now >= lag]
        both = np.stack([speeds[now - lag, pairs.upstream[pair]], speeds[now, pairs.segment[pair]]])
        both = both[:, ~np.isnan(both).any(axis=0)]
        if both.shape[1] >= fewest_intervals(WINDOW):
            expected.append((pair, window, lag, pytest.approx(np.corrcoef(both)[0, 1]), both.shape[1]))
    assert correlate(speeds, lags, first, threads).rows() == expected
