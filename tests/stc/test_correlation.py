"""The single-road minimisation, against the paper's definition of f evaluated with NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stc_pipeline.stc.published.correlation import correlate, solve_vacancy

TOP = 120.0


def objective(speeds, now, lags, w, candidates):
    """f for each candidate speed of row 0, whose upstream segments are the other rows."""
    own = np.tile(speeds[0, now - w + 1 : now + 1], (len(candidates), 1))
    own[:, -1] = candidates
    own -= own.mean(axis=1, keepdims=True)
    total = np.zeros(len(candidates))
    for theirs, lag in zip(speeds[1:], lags, strict=True):
        before = np.corrcoef(theirs[now - lag - w : now - lag], speeds[0, now - w : now])[0, 1]
        window = theirs[now - lag - w + 1 : now - lag + 1]
        window = window - window.mean()
        total += (own @ window / np.linalg.norm(own, axis=1) / np.linalg.norm(window) - before) ** 2
    return total


def solve(speeds, lags, w):
    return solve_vacancy(speeds, 0, speeds.shape[1] - 1, np.arange(1, len(speeds)), np.array(lags), w, TOP)


@given(st.integers(0, 2**32), st.integers(3, 20), st.lists(st.integers(0, 5), min_size=1, max_size=8), st.floats(0, 1))
def test_no_speed_in_a_fine_search_does_better(seed, w, lags, shared):
    rng = np.random.default_rng(seed)
    speeds = 50 + 12 * (shared * rng.normal(size=w + 6) + rng.normal(size=(len(lags) + 1, w + 6)))
    speeds[0, -1] = np.nan
    found = solve(speeds, lags, w)
    assert 0 <= found <= TOP
    values = objective(speeds, w + 5, lags, w, np.append(np.linspace(0, TOP, 6001), found))
    assert values[-1] <= values.min() + 1e-7


def test_a_road_that_follows_its_neighbour_keeps_following_it():
    upstream = np.random.default_rng(1).uniform(20, 60, 20)
    speeds = np.stack([np.roll(upstream, 2) / 2 + 10, upstream])
    expected, speeds[0, -1] = speeds[0, -1], np.nan
    assert solve(speeds, [2], 12) == pytest.approx(expected, abs=0.01)


def test_a_flat_neighbour_is_dropped():
    speeds = np.random.default_rng(2).uniform(20, 60, (2, 15))
    assert solve(np.vstack([speeds, np.full(15, 33.3)]), [1, 0], 12) == solve(speeds, [1], 12)


@pytest.mark.parametrize("flat", [0, 1], ids=["the road itself", "its only neighbour"])
def test_a_flat_window_has_no_solution(flat):
    speeds = np.random.default_rng(3).uniform(20, 60, (2, 15))
    speeds[flat] = 33.3
    assert np.isnan(solve(speeds, [0], 12))


@given(st.integers(0, 2**32))
def test_correlation_is_pearsons_over_the_shared_intervals(seed):
    x, y = np.random.default_rng(seed).uniform(0, 100, (2, 12))
    x[[1, 5]] = y[[5, 7]] = np.nan
    shared = ~np.isnan(x + y)
    assert correlate(x, y) == (pytest.approx(np.corrcoef(x[shared], y[shared])[0, 1]), 9)
