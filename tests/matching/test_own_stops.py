"""Waits that are the vehicle's own, each with its reason, and those that look the same and are traffic."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from stc_pipeline.config.traces import KEPT
from stc_pipeline.matching.match import own_stops
from tests.matching.test_parking import STREET, passing, stopping
from tests.scenes import avenue, drive, instants, match, streets


def reasons(*vehicles, roads=STREET):
    return dict(own_stops(match(roads, *vehicles).points).select("vehicle_id", "reason").rows())


def after(seconds):
    return (pl.col("recorded_at") > instants([seconds])[0]).cast(pl.String)


def test_a_short_wait_off_the_road_takes_its_way_in_and_out_with_it():
    van = drive([(50, 0), (400, 0), (400, 30), (450, 30), 60, (500, 30), (500, 0), (850, 0)], 5, 3, speed_ms=8)
    assert reasons(van) == {"cab": "off_road"}
    assert match(STREET, van).seconds_on("s1") < 30
    assert reasons(stopping("cab", 60, every_s=5)) == {}


def test_a_wait_on_a_map_that_is_drawn_aside_is_on_the_road():
    assert reasons(drive([(50, 20), (450, 20), 80, (850, 20)], 5, 3)) == {}


def test_a_wait_in_a_car_park_that_the_map_has_is_off_the_road():
    roads = replace(STREET, is_yard=np.arange(3) == 1)
    assert reasons(stopping("cab", 100), roads=roads) == {"cab": "off_road"}


@pytest.mark.parametrize("every_s", [5, 30, 60])
@pytest.mark.parametrize(("column", "reason"), [(KEPT + "occupied", "value_change"), ("trip_ref", "trip_change")])
def test_a_wait_at_a_change_is_the_vehicles_own(every_s, column, reason):
    roads = streets(avenue(10, 600))
    cab = drive([(50, 0), (2950, 0), 55, (5900, 0)], every_s, 3).with_columns(after(320).alias(column))
    assert reasons(cab, roads=roads) == {"cab": reason}
    assert match(roads, cab).passes.select(pl.col("distance_m").sum() / pl.col("seconds").sum()).item() > 9.5


def test_a_change_on_the_move_cuts_nothing():
    assert reasons(drive([(50, 0), (850, 0)], 5).with_columns(after(40).alias(KEPT + "zone"))) == {}


def test_a_value_that_only_says_that_the_vehicle_stands_makes_no_stop_its_own():
    cab = stopping("cab", 80, every_s=5, sensors=True)
    assert reasons(cab.with_columns((pl.col("speed_kmh") > 1).cast(pl.String).alias(KEPT + "is_moving"))) == {}


def test_many_vehicles_at_the_kerb_do_not_outvote_the_traffic_that_passes():
    vans = [stopping(f"van{n}", 900, x=400 + 3 * n) for n in range(20)]
    assert set(reasons(*vans, *passing(*range(0, 1000, 60))).values()) == {"passed"}
    assert reasons(*vans) == {}


@pytest.mark.parametrize(("seconds", "reason"), [(400, "alone"), (4000, "long")])
def test_a_stop_is_recorded_with_its_place_and_time(seconds, reason):
    (stop,) = own_stops(match(STREET, stopping("cab", seconds)).points).to_dicts()
    assert (stop["reason"], stop["segment"], stop["duration_s"]) == (reason, 1, pytest.approx(seconds, abs=20))


def test_a_drive_beside_the_road_is_off_it_only_if_others_drive_on_its_line():
    aside = drive([(50, 28), (850, 28)], 1, vehicle="aside")
    assert match(STREET, aside).statuses == ["matched"]
    assert match(STREET, aside, *passing(0)).of("aside").statuses == ["off_network"]


def test_a_fix_that_claims_little_accuracy_does_not_pull_the_vehicle_off_its_road():
    bypass = {"up": [(300, 0), (330, 45), (570, 45), (600, 0)]}
    roads, plan = streets(avenue(3, 300) | bypass), [(50, 0), (300, 0), (450, 44), (600, 0), (850, 0)]
    cab = drive(plan, 20.3, speed_ms=10)
    assert "up" in match(roads, cab).route
    doubted = cab.with_columns(fix_error_m=np.where(np.arange(len(cab)) == 2, 90, 5).astype(np.float32))
    assert "up" not in match(roads, doubted).route
