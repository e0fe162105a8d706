from datetime import date

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from stc_pipeline.core.clock import DayGrid
from stc_pipeline.evaluation.baselines.cells import CellIndex
from stc_pipeline.evaluation.baselines.profile import city_factor, day_weights, historical_profile
from stc_pipeline.evaluation.baselines.spatial import fit_variogram, knn, krige, kriging
from stc_pipeline.evaluation.baselines.state_space import arima, build_model, kalman, one_step_ahead
from stc_pipeline.evaluation.baselines.temporal import last_value, linear, usual_so_far

_ = np.nan
SPEEDS = np.array([[_, 10, _, _, 40, _], [20, _, _, _, _, _], [_] * 6]).T


def cells(*places):
    return CellIndex(*np.array(places).T)


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


def test_last_value_reads_only_earlier_intervals():
    assert_array_equal(last_value(SPEEDS, cells((0, 0), (3, 0), (4, 0), (5, 0), (5, 2))), [_, 10, 10, 40, _])


def test_linear_joins_the_speeds_on_either_side():
    assert_allclose(linear(SPEEDS, cells((0, 0), (2, 0), (3, 0), (5, 0), (3, 2))), [10, 20, 30, 40, _])


def test_usual_so_far_goes_from_the_segment_to_the_city_to_the_limit():
    found = usual_so_far(SPEEDS, np.array([50.0, 50, 100]), cells((5, 0), (2, 2), (0, 2)))
    assert_allclose(found, [(10 + 40) / 2, 100 * (20 + 10) / (50 + 50), 100])


def test_knn_weighs_the_four_nearest_by_inverse_distance():
    centres = np.array([[0, 0], [100, 0], [0, 200], [-400, 0], [240, 320], [500, 0]], float)
    speeds = np.array([[_, 10, 20, 30, 50, 999], [_, _, _, _, _, 7], [_] * 6])
    assert_allclose(knn(speeds, centres, cells((0, 0), (1, 0), (2, 0))), [(40 + 40 + 30 + 50) / 8, 7, _])


def test_knn_does_not_just_copy_the_opposite_direction():
    centres = np.array([[0, 0], [0, 0], [50, 0]], float)
    assert_allclose(knn(np.array([[_, 10, 40]]), centres, cells((0, 0))), [20])


@given(st.integers(0, 1000), st.integers(3, 20))
def test_kriging_solves_the_ordinary_system(seed, n):
    rng = np.random.default_rng(seed)
    known, values = rng.uniform(0, 1000, (n, 2)), rng.uniform(5, 60, n)
    known[1] = known[0]
    wanted = np.array([known[2], [500, 500]])

    def covariance(distance):
        return 30 * np.exp(-3 * distance / 600)

    inverse = np.linalg.inv(covariance(cdist(known, known)) + 8 * np.eye(n))
    mean = (inverse @ values).sum() / inverse.sum()
    expected = mean + covariance(cdist(wanted, known)) @ inverse @ (values - mean)
    assert_allclose(krige(known, values, wanted, {"psill": 30, "range": 600, "nugget": 8}), expected)


@pytest.fixture(scope="module")
def field():
    """Speeds with a partial sill of 60, a range of 900 m and a nugget of 20."""
    rng = np.random.default_rng(0)
    centres = rng.uniform(0, 3000, (300, 2))
    covariance = 60 * np.exp(-3 * cdist(centres, centres) / 900) + 20 * np.eye(300)
    return centres, 50 + rng.normal(size=(24, 300)) @ np.linalg.cholesky(covariance).T


def test_the_variogram_fit_finds_the_one_that_made_the_speeds(field):
    centres, speeds = field
    assert fit_variogram(speeds, centres) == pytest.approx({"psill": 60, "range": 900, "nugget": 20}, rel=0.25)


def test_kriging_beats_knn_where_its_model_is_true(field):
    centres, speeds = field
    is_hidden = np.random.default_rng(1).random(speeds.shape) < 0.1
    wanted, visible = CellIndex(*np.nonzero(is_hidden)), np.where(is_hidden, _, speeds)
    by_kriging, by_knn = (rmse(method(visible, centres, wanted) - speeds[wanted]) for method in (kriging, knn))
    assert by_kriging < by_knn < speeds.std()


def test_kriging_answers_when_there_is_nothing_to_fit():
    centres = np.arange(10.0).reshape(5, 2) * 100
    speeds = np.array([[_, 30, 30, 30, 30], [_, 10, _, _, _], [_] * 5])
    assert_allclose(kriging(speeds, centres, cells((0, 0), (1, 0), (2, 0))), [30, 10, _])


def test_an_autoregression_decays_across_gaps_and_columns_stay_apart():
    series = np.array([[8, _, _, 4, _], [_, -2, _, _, _]]).T
    assert_allclose(one_step_ahead(series, (1, 0, 0), np.array([0.5, 1])).T, [[0, 4, 2, 1, 2], [0, 0, -1, -0.5, -0.25]])


def test_the_kalman_filter_follows_the_textbook_recursion():
    series = np.array([30, 36, _, 24, 28, _])
    level, variance, expected = 30.0, 4.0, []
    for value in series[1:]:
        variance += 1
        expected.append(level)
        if not np.isnan(value):
            gain = variance / (variance + 4)
            level, variance = level + gain * (value - level), (1 - gain) * variance
    assert_allclose(one_step_ahead(series[:, None], None, np.array([4.0, 1.0]))[1:, 0], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("order", "parameters"),
    [(None, [9, 0.5]), ((1, 0, 1), [0.9, -0.6, 20]), ((0, 1, 1), [-0.7, 20]), ((2, 0, 1), [0.8, 0.1, -0.5, 20])],
)
def test_filtering_all_columns_at_once_equals_statsmodels_on_each(order, parameters):
    rng = np.random.default_rng(0)
    series = np.where(rng.random((60, 3)) < 0.6, _, rng.normal(0, 5, (60, 3)))
    expected = [build_model(column.copy(), order).filter(parameters).fittedvalues for column in series.T]
    assert_allclose(one_step_ahead(series, order, np.array(parameters, float)).T, expected, atol=1e-6)


@pytest.fixture(scope="module")
def wandering():
    """Speeds that persist by 0.8 with innovations of 3 km/h, and the cells of their second half."""
    rng = np.random.default_rng(0)
    speeds = rng.uniform(30, 60, 6) + lfilter([1], [1, -0.8], rng.normal(0, 3, (300, 6)), axis=0)
    return speeds, CellIndex(*np.divmod(np.arange(900, 1800), 6))


def test_arima_comes_near_the_lowest_possible_error(wandering):
    speeds, wanted = wandering
    assert rmse(arima(speeds, wanted) - speeds[wanted]) == pytest.approx(3, rel=0.05)
    assert rmse(arima(speeds, wanted) - speeds[wanted]) < rmse(last_value(speeds, wanted) - speeds[wanted])


def test_the_kalman_filter_learns_to_average_noise_away():
    speeds = np.random.default_rng(0).normal([20, 40, 60], 5, (200, 3))
    wanted = CellIndex(*np.divmod(np.arange(300, 600), 3))
    assert rmse(kalman(speeds, wanted) - np.array([20, 40, 60])[wanted.segment]) < 1


@pytest.mark.parametrize("method", [arima, kalman])
def test_state_space_models_never_look_ahead_even_to_fit(method, wandering):
    speeds, wanted = wandering
    changed = speeds.copy()
    changed[200:] *= 0.5
    before, after, is_early = method(speeds, wanted), method(changed, wanted), wanted.interval <= 200
    assert_array_equal(before[is_early], after[is_early])
    assert (before[~is_early] != after[~is_early]).all()


@pytest.mark.parametrize("method", [arima, kalman])
def test_state_space_models_give_no_answer_without_a_past(method, wandering):
    speeds = np.column_stack([wandering[0], np.full(300, _)])
    assert_array_equal(np.isnan(method(speeds, cells((150, 0), (150, 6)))), [False, True])
    assert np.isnan(method(SPEEDS, cells((5, 0)))).all()
    assert np.isnan(method(np.full((200, 2), 30.0), cells((150, 0)))).all()


def test_the_profile_leans_on_the_segment_and_then_its_class():
    rows = pl.DataFrame({"slot": [16, 17, 40], "segment": 0, "speed_kmh": [10.0, 20, 50], "weight": [1, 1, 2]})
    profile = historical_profile([rows[:1], rows[1:]], np.array([50.0, 100]), np.array([0, 0]), 1800, prior=2)
    all_day = (10 + 20 + 2 * 50) / 4
    expected = [(10 + 2 * all_day) / 3, (30 + 2 * all_day) / 4, all_day, (100 + 2 * all_day) / 4]
    assert_allclose(profile[[15, 16, 30, 40], 0], expected, rtol=1e-5)
    assert_allclose(profile[:, 1], 2 * all_day, rtol=1e-5)
    assert historical_profile([], np.array([50.0]), np.array([0]), 1800, prior=2) is None


def test_weekdays_count_less_for_a_weekend_that_has_days_of_its_own():
    friday, saturday, sunday = (date(2024, 5, day) for day in (10, 11, 12))
    assert day_weights(saturday, [friday]) == [1]
    assert day_weights(sunday, [saturday, friday]) == [1, 0.25]


def test_the_citys_factor_follows_the_last_hour_and_sees_nothing_later():
    grid, interval = DayGrid(date(2024, 5, 6), "UTC", 900), np.array([10, 10])
    now, late = (city_factor(interval, np.array([10, 20]), np.array([30, 30]), grid, 0.001, delay) for delay in (0, 1))
    assert now[9:15] == pytest.approx([1, 0.5, 0.5, 0.5, 0.5, 1], abs=1e-3)
    assert late[1:] == pytest.approx(now[:-1])
