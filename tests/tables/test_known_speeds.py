"""Fleets that send positions alone, on streets where the right speeds are known."""

import numpy as np
import polars as pl
import pytest

from stc_pipeline.project import open_project
from tests.fleets import DAY_S, START_S, cells, estimated, high_street, project_of, speeds, straight, traffic
from tests.projects import MONDAY
from tests.scenes import PLANE, records

BLOCKS = range(0, 3601, 240)


def metres_east(rows):
    return pl.Series("x", PLANE(rows["lon"].to_numpy(), rows["lat"].to_numpy())[0])


def test_short_pieces_between_junctions_are_as_fast_as_long_ones(tmp_path):
    roads = high_street(np.cumsum([0] + [11, 150, 19] * 18).tolist())
    root = estimated(tmp_path, roads, traffic(straight(3200), 45, kmh=33))
    assert speeds(root, 12, 40) == pytest.approx([33] * 29, rel=0.1)


def test_cutting_a_road_in_more_places_changes_no_travel_time(tmp_path):
    def plan(number, rng):
        return [(0, 0), (1670, 0), rng.uniform(0, 50), (3600, 0)]

    fleet, thirds = traffic(plan, 60), sorted({x + part for x in BLOCKS[:-1] for part in (0, 9, 215, 240)})
    whole = np.array(speeds(estimated(tmp_path / "whole", high_street(BLOCKS), fleet), 2, 12))
    pieces = np.array(speeds(estimated(tmp_path / "cut", high_street(thirds, BLOCKS), fleet), 6, 38)).reshape(-1, 3)
    assert 240 / (np.array([9, 206, 25]) / pieces).sum(axis=1) == pytest.approx(whole, rel=0.06)


@pytest.mark.parametrize("sensors", [False, True], ids=["positions", "speeds"])
def test_a_signals_delay_belongs_to_its_approach_and_is_no_jam(tmp_path, sensors):
    def plan(number, rng):
        return [(0, 0), (1910 - rng.uniform(0, 25), 0), rng.uniform(0, 48), (3600, 0)]

    root = estimated(tmp_path, high_street(BLOCKS), traffic(plan, 50, n=300, sensors=sensors))
    assert speeds(root, 4, 10) == pytest.approx([36, 36, 36, 18, 36, 36, 36], rel=0.15)
    assert cells(root).filter(segment_id="h07")["speed_kmh"].min() > 9


def test_one_vehicle_that_stops_makes_no_jam(tmp_path):
    def plan(number, rng):
        return [(0, 0), (1800, 0), 70 * (number == 30), (3600, 0)]

    root = estimated(tmp_path, high_street(BLOCKS), traffic(plan, 30, n=60, sensors=True))
    assert cells(root)["speed_kmh"].min() > 18


@pytest.mark.slow
def test_a_standstill_shows_at_its_depth_in_its_place_and_stays_out_of_the_next_day(tmp_path):
    def plan(day):
        crawl = [step for x in range(1700, 1921, 20) for step in ((x, 0), 16)]
        return lambda number, rng: [(0, 0), *crawl * (day == 1 and 50 <= number < 100), (3600, 0)]

    days = [traffic(plan(day), 60, day=day) for day in range(3)]
    during = (START_S + 3000, START_S + 4500)
    jammed = estimated(tmp_path / "jam", high_street(BLOCKS), pl.concat(days[:2]))
    assert speeds(jammed, 5, 9, *during) == pytest.approx([36, 36, 4, 36, 36], rel=0.3)
    assert speeds(jammed, 7, 7, START_S + 600, START_S + 2100) == pytest.approx([36], rel=0.15)
    after = estimated(tmp_path / "after", high_street(BLOCKS), pl.concat([*days[:2], days[2].head(200)]))
    assert speeds(after, 7, 7, *during) == pytest.approx([36], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("every_s", [290, 305, 600])
def test_slow_and_fast_steps_are_both_kept_at_long_periods(tmp_path, every_s):
    fleet = traffic(straight(14_000), every_s, n=240, kmh=lambda number: 12 if number % 2 else 36)
    root = estimated(tmp_path, high_street(range(0, 14_001, 400)), fleet)
    assert np.mean(speeds(root, 15, 20, START_S + 3000, START_S + 7200)) == pytest.approx(18, rel=0.08)


def test_a_given_gap_holds_whatever_the_period(tmp_path):
    fleet = traffic(straight(6000), 400, n=20, kmh=12)
    for name, settings, has_steps in (("free", (), True), ("given", ("matching.max_gap_s=300",), False)):
        root = project_of(tmp_path / name, high_street(range(0, 6001, 400)), fleet, *settings, up_to="matched_points")
        assert bool(open_project(root).store.read("matched_points", MONDAY)["step_m"].count()) == has_steps


@pytest.mark.parametrize("sensors", [False, True], ids=["positions", "speeds"])
def test_a_tracker_that_reports_at_places_makes_no_queue_there(tmp_path, sensors):
    fleet = traffic(straight(3600), 1, n=90, noise_m=0, sensors=sensors, kmh=lambda number: 32 + number % 9)
    passed = ((metres_east(fleet) + 20) // 480).diff().fill_null(0) > 0
    root = estimated(tmp_path, high_street(BLOCKS), fleet.filter(passed))
    assert speeds(root, 3, 11) == pytest.approx([36] * 9, rel=0.1)


def test_the_band_is_wider_on_a_road_that_nobody_drove(tmp_path):
    root = estimated(tmp_path, high_street(BLOCKS), traffic(straight(2000), 30))
    width = dict(
        cells(root).group_by("segment_id").agg((pl.col("speed_high_kmh") / pl.col("speed_low_kmh")).mean()).rows()
    )
    assert width["h13"] > 1.15 * width["h04"] > 1.15


@pytest.mark.slow
@pytest.mark.parametrize("places", [[(100, 0)], [(100, 0), (100, 0)], [(9000, 9000), (9100, 9000)]])
def test_a_day_without_a_step_is_built_and_can_be_history(tmp_path, places):
    stray = records(DAY_S + 30 * np.arange(len(places)), places)
    days = [traffic(straight(3600), 30, n=30), stray, traffic(straight(3600), 30, n=30, day=2)]
    assert speeds(project_of(tmp_path, high_street(BLOCKS), pl.concat(days)), 3, 9) == pytest.approx([36] * 7, rel=0.1)
