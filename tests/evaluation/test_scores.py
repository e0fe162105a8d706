import numpy as np
import polars as pl
import pytest

from stc_pipeline.evaluation.experiments.coverage import covered_segments
from stc_pipeline.evaluation.experiments.lags import compare_lags, correlations_by_lag
from stc_pipeline.evaluation.experiments.search import Setting, adopt, compare, default_intervals, search
from stc_pipeline.evaluation.scores import margin, relative_error, score
from stc_pipeline.network.upstream import Pairs
from tests.scenes import DAY


def test_scores_equal_those_worked_on_paper():
    rows = pl.DataFrame(
        {
            "method": ["linear", "linear", "stc", "stc"],
            "road": ["a", "b"] * 2,
            "reference": [30.0, 40] * 2,
            "estimate": [33.0, 36, 30, 40],
            "is_fallback": [True, False, False, False],
        }
    )
    perfect, linear = score(rows, [], "road", "kmh").rows(named=True)
    assert (perfect["method"], perfect["looks_ahead"], perfect["relative_error"]) == ("stc", False, 0)
    expected = {"relative_error": 5 / 50, "mae_kmh": 3.5, "rmse_kmh": 12.5**0.5, "bias_kmh": -0.5, "margin": 0}
    expected |= {"gap": 0.1, "gap_margin": 0}
    assert linear == pytest.approx({"method": "linear", "looks_ahead": True, "n": 2, "fallback_share": 0.5, **expected})


def test_the_gap_to_the_best_is_judged_on_paired_cases():
    estimate = np.array([51.0, 60, 45, 70])
    rows = pl.DataFrame({"method": ["stc"] * 4 + ["knn"] * 4, "road": list("abcd") * 2, "estimate": [*estimate] * 2})
    scores = score(rows.with_columns(reference=50.0, is_fallback=False), [], "road", "kmh")
    assert scores["margin"].min() > 0.1
    assert scores["gap", "gap_margin"].rows() == [(0, 0), (0, 0)]


def test_scores_that_are_undefined_are_missing():
    assert np.isnan(relative_error(np.array([1.0]), np.array([0.0])))
    assert np.isnan(margin(np.array([1.0, 2]), np.array([3.0, 4]), np.array([7, 7])))


def test_the_margin_holds_the_true_error_19_times_in_20_though_errors_come_in_groups():
    rng, group, reference = np.random.default_rng(0), np.repeat(np.arange(100), 5), np.full(500, 50.0)
    estimates = (reference + rng.normal(0, 4, 100)[group] + rng.normal(0, 3, 500) for _ in range(400))
    is_held = [abs(relative_error(each, reference) - 0.1) < margin(each, reference, group) for each in estimates]
    assert np.mean(is_held) == pytest.approx(0.95, abs=0.03)


def test_covered_segments_are_counted_for_each_threshold():
    counts = covered_segments(pl.DataFrame({"interval": [0, 0, 0, 2], "n_records": [1, 2, 5, 2]}), DAY)
    first = {least: counts.filter(min_records=least)["n_covered"][:3].to_list() for least in (1, 2, 3, 6)}
    assert first == {1: [3, 0, 1], 2: [2, 0, 1], 3: [1, 0, 0], 6: [0, 0, 0]}


def test_the_tracked_lag_wins_where_traffic_carries_speeds_downstream():
    leader = np.random.default_rng(0).uniform(10, 50, 32)
    speeds = np.column_stack([leader, np.roll(leader, 1), np.roll(leader, 3)])
    pairs = Pairs(np.array([0, 0, 1, 2]), np.array([0, 0], np.int32), np.array([1, 2], np.int32), np.array([1.0, 2.0]))
    tracked = pl.DataFrame({"pair": [0, 1, 1], "window": [0, 0, 1], "lag_intervals": [1, 3, 3]})
    found = correlations_by_lag(speeds, 8, pairs, tracked, np.array([[1, 3], [1, 3]], np.int8), 12, 1)
    table = {row[:2]: row[2:4] for row in compare_lags(found).rows()}
    assert table["all", "tracked"] == pytest.approx((3, 1))
    assert table["3", "3"] == pytest.approx((2, 1))
    assert table["1", "4"] == pytest.approx((1, np.corrcoef(leader[4:16], speeds[8:20, 1])[0, 1]), abs=1e-6)
    assert all(table["all", str(lag)][1] < 0.9 for lag in range(6))


def trips_with_error(spread, seed=0):
    errors = np.random.default_rng(seed).normal(0, 1, 200)
    return pl.DataFrame(
        {"vehicle_id": range(200), "reference": 100.0, "estimate": 100 + spread * errors / errors.std()}
    )


@pytest.mark.parametrize(("is_grid", "n_tried"), [(False, 5), (True, 9)])
def test_the_search_finds_the_best_and_tries_nothing_twice(is_grid, n_tried):
    calls, current = [], Setting(60, 12)

    def times(setting):
        calls.append(setting)
        return trips_with_error(10 + abs(setting.interval_s - 120) / 30 + abs(setting.window - 6) / 3)

    tried = search(times, current, [60, 120, 300], [6, 12, 24], is_grid)
    assert len(calls) == len(set(calls)) == n_tried
    assert adopt(tried, current) == (120, 6)
    [row] = compare(tried, current).filter(interval_s=120, window=6).rows(named=True)
    assert (row["relative_error"], row["change"]) == pytest.approx((0.10, -0.04), abs=1e-4)


def test_a_gain_that_may_be_chance_changes_no_setting():
    current = Setting(60, 12)
    tried = {current: trips_with_error(10), Setting(120, 12): trips_with_error(9.9, seed=1)}
    assert adopt(tried, current) == current
    # A smaller gain on the very same errors is no chance.
    assert adopt(tried | {Setting(30, 12): trips_with_error(9.95)}, current) == (30, 12)
    tried |= {Setting(300, 12): trips_with_error(5, seed=2), Setting(300, 6): trips_with_error(4.95, seed=3)}
    assert adopt(tried, current) == (300, 12)


def test_much_shorter_intervals_are_not_tried_unasked():
    assert default_intervals(300) == [120, 300, 600, 900]
