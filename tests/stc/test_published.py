"""Recursive completion and the forecast, as the paper gives them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stc_pipeline.stc import SOURCES, complete
from stc_pipeline.stc.published import sweep as published
from stc_pipeline.stc.published.correlation import solve_vacancy
from stc_pipeline.stc.published.sweep import Problem, complete_published, forecast_published

W, FREE_FLOW = 4, 50.0


def problem(speeds, links, min_neighbours=2):
    upstream, segment, lags = np.array(sorted(links, key=lambda link: link[1]), int).reshape(-1, 3).T.copy()
    zeros = np.zeros(speeds.shape[1])
    rows = np.zeros(len(speeds), int)
    return Problem(speeds, upstream, segment, lags[None], rows, zeros + FREE_FLOW, zeros, zeros, W, min_neighbours)


def random_case(seed, n_segments=7, n_intervals=16):
    """Random links make cycles and leave some segments alone."""
    rng = np.random.default_rng(seed)
    speeds = rng.uniform(10, 55, (n_intervals, n_segments))
    speeds[rng.random(speeds.shape) < 0.4] = np.nan
    pairs = np.argwhere((rng.random((n_segments, n_segments)) < 0.3) & ~np.eye(n_segments, dtype=bool))
    return speeds, [(*pair, rng.integers(3)) for pair in rng.permutation(pairs)]


def by_recursion(measured, links, min_neighbours):
    """Algorithms 1 and 2 as printed, but for skipping a road that is in progress."""
    speeds = measured.T.copy()

    def fill(road, now, started):
        started.add(road)
        own = [(other, lag) for other, segment, lag in links if segment == road]

        def known():
            return [(other, lag) for other, lag in own if not np.isnan(speeds[other, now])]

        if len(known()) < min_neighbours and now >= W:
            for other, _ in own:
                if other not in started and np.isnan(speeds[other, now]):
                    fill(other, now, started)
        speed = np.nan
        if now >= W and known():
            speed = solve_vacancy(speeds, road, now, *np.array(known()).T.copy(), W, 1.2 * FREE_FLOW)
        past = measured[:now, road][~np.isnan(measured[:now, road])]
        speeds[road, now] = speed if not np.isnan(speed) else sum(past) / len(past) if len(past) else FREE_FLOW

    for now in range(len(measured)):
        for road in range(len(speeds)):
            if np.isnan(speeds[road, now]):
                fill(road, now, set())
    return speeds.T


@given(st.integers(0, 2**32), st.integers(1, 4))
def test_the_sweep_is_the_papers_recursion(seed, min_neighbours):
    speeds, links = random_case(seed)
    done = complete_published(problem(speeds, links, min_neighbours))
    np.testing.assert_allclose(done.speeds, by_recursion(speeds, links, min_neighbours), atol=1e-6)


def test_a_long_ring_of_vacancies_ends():
    n = 3000
    speeds = np.random.default_rng(0).uniform(10, 55, (W + 2, n))
    speeds[-1] = np.nan
    done = complete_published(problem(speeds, [((road + 1) % n, road, 0) for road in range(n)]))
    assert np.isfinite(done.speeds).all()
    # The road that closes the ring has only a neighbour in progress.
    assert [SOURCES[code] for code in done.source[-1]] == ["correlated"] * (n - 1) + ["history"]


def test_a_road_without_neighbours_gets_its_history_or_free_flow():
    done = complete_published(problem(np.array([[np.nan, 30, 40, np.nan, np.nan, np.nan]]).T, []))
    assert done.speeds[:, 0].tolist() == [FREE_FLOW, 30, 40, 35, 35, 35]
    assert [SOURCES[code] for code in done.source[:4, 0]] == ["default", "measured", "measured", "history"]
    assert done.low is None


def test_regions_give_the_same_speeds_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(published, "REGION_SEGMENTS", 8)
    case = problem(*random_case(5, n_segments=40, n_intervals=30))
    one, four = complete_published(case, 1), complete_published(case, 4)
    assert np.isfinite(one.speeds).all()
    np.testing.assert_array_equal(one.speeds, four.speeds)


def test_the_forecast_is_the_regressions_weighted_by_squared_correlation():
    speeds = np.random.default_rng(4).uniform(35, 45, (12, 4))
    forecast = forecast_published(problem(speeds, [(1, 0, 1), (2, 0, 3), (3, 0, 0)]), speeds)
    guesses, weights = [], []
    for other, lag in ((1, 1), (2, 3)):
        x, y = speeds[11 - lag - W : 11 - lag, other], speeds[11 - W : 11, 0]
        guesses.append(np.polyval(np.polyfit(x, y, 1), speeds[11 - lag, other]))
        weights.append(np.corrcoef(x, y)[0, 1] ** 2)
    assert forecast[11, 0] == pytest.approx(np.average(guesses, weights=weights))
    np.testing.assert_array_equal(forecast[1:, 1], speeds[:-1, 1])


@given(st.integers(0, 2**32), st.integers(0, 15))
def test_later_data_change_no_speed_and_no_forecast(seed, cut):
    speeds, links = random_case(seed)
    changed = np.vstack([speeds[:cut], 3 * random_case(seed + 1)[0][cut:]])
    cases = [problem(matrix, links) for matrix in (speeds, changed)]
    done = [complete_published(case).speeds for case in cases]
    forecasts = [forecast_published(case, matrix) for case, matrix in zip(cases, done, strict=True)]
    np.testing.assert_array_equal(done[0][:cut], done[1][:cut])
    np.testing.assert_array_equal(forecasts[0][: cut + 1], forecasts[1][: cut + 1])


def test_complete_runs_the_same_method():
    speeds, links = random_case(6)
    done = complete(speeds, links, "stc", free_flow_kmh=FREE_FLOW, window=W, min_neighbours=2)
    np.testing.assert_allclose(done.speeds, by_recursion(speeds, links, 2), atol=1e-6)
