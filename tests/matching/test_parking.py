"""A parked vehicle is no jam, and a jam is not parking."""

import polars as pl
import pytest

from stc_pipeline.measure.speeds import interval_speeds
from tests.scenes import DAY, avenue, drive, match, streets

STREET = streets(avenue(3, 300))


def stopping(vehicle, seconds, x=450, start_s=0, **options):
    options = {"every_s": 20, "noise_m": 4, "seed": x} | options
    return drive([(50, 0), (x, 0), seconds, (850, 0)], start_s=start_s, vehicle=vehicle, **options)


def passing(*starts_s):
    return [drive([(50, 0), (850, 0)], start_s=start_s, vehicle=f"passer{start_s}") for start_s in starts_s]


def parked_vehicles(matched):
    return set(matched.points.filter(status="parked")["vehicle_id"])


def slowest_cell_kmh(matched):
    return interval_speeds([matched.points], DAY, 1)["speed_kmh"].min()


@pytest.mark.parametrize("sensors", [False, True])
@pytest.mark.parametrize("every_s", [1, 20, 60])
def test_a_parked_vehicle_keeps_its_segment_but_gives_no_speed(every_s, sensors):
    matched = match(STREET, stopping("cab", 900, every_s=every_s, sensors=sensors), *passing(100, 400))
    assert matched.of("cab").statuses[:2] == ["matched", "parked"]
    parked = matched.points.filter(status="parked")
    assert len(parked) == pytest.approx(900 / every_s, abs=10 / every_s + 1)
    assert set(parked["segment_id"]) == {"s1"}
    assert parked["step_m"].is_null().all()
    assert slowest_cell_kmh(matched) > 30
    assert matched.of("cab").seconds_on("s1") < 35


def test_a_long_red_light_is_not_parking():
    matched = match(STREET, stopping("cab", 150, x=590))
    assert matched.statuses == ["matched"]
    assert slowest_cell_kmh(matched) < 2


def test_parked_after_s_sets_how_long_a_stop_may_be():
    assert parked_vehicles(match(STREET, stopping("cab", 150), parked_after_s=60)) == {"cab"}
    assert parked_vehicles(match(STREET, stopping("cab", 500), parked_after_s=600)) == set()


@pytest.mark.parametrize("seconds", [300, 1200])
def test_a_standstill_that_holds_everyone_is_a_jam(seconds):
    queue = [stopping(f"cab{n}", seconds, x=560 - 60 * n, start_s=20 * n) for n in range(3)]
    matched = match(STREET, *queue)
    assert parked_vehicles(matched) == set()
    assert slowest_cell_kmh(matched) < 2
    assert matched.of("cab0").seconds_on("s1") == pytest.approx(seconds + 30, abs=15)


def test_a_queue_that_reaches_into_the_segment_before_is_one_jam():
    assert parked_vehicles(match(STREET, stopping("front", 300, x=400), stopping("back", 300, x=200))) == set()


def test_a_vehicle_on_the_other_side_of_the_street_is_no_witness():
    opposite = drive([(850, 0), (400, 0), 300, (50, 0)], vehicle="opposite")
    matched = match(streets(two_way=avenue(3, 300)), stopping("cab", 300), opposite)
    assert parked_vehicles(matched) == {"cab", "opposite"}


def test_a_lone_vehicle_that_creeps_is_in_a_jam():
    creeping = [step for x in range(320, 580, 10) for step in ((x, 0), 30)]
    matched = match(STREET, drive([(50, 0), *creeping, (850, 0)], noise_m=3))
    assert matched.statuses == ["matched"]


def test_a_lone_standstill_on_a_motorway_is_a_jam():
    motorway = streets(avenue(3, 300), limits={"s1": 100})
    assert parked_vehicles(match(motorway, stopping("cab", 600))) == set()


def test_cabs_on_a_rank_are_parked_while_traffic_passes_them():
    rank = [stopping(f"cab{n}", 600, x=500 - 10 * n, start_s=30 * n) for n in range(3)]
    matched = match(STREET, *rank, *passing(*range(100, 600, 70)))
    assert parked_vehicles(matched) == {"cab0", "cab1", "cab2"}
    assert slowest_cell_kmh(matched) > 25


def test_a_rank_that_fills_all_day_is_known_without_passers():
    cabs = {f"cab{hour}-{n}": (500 - 10 * n, 3600 * hour + 30 * n) for hour in range(14) for n in range(3)}
    matched = match(STREET, *(stopping(name, 400, x, start_s) for name, (x, start_s) in cabs.items()))
    assert parked_vehicles(matched) == set(cabs)


def test_an_hour_in_one_spot_is_parking_even_in_company():
    depot = [stopping(f"cab{n}", 4000, x=500 - 10 * n) for n in range(3)]
    assert parked_vehicles(match(STREET, *depot)) == {"cab0", "cab1", "cab2"}


def held_until(open_s, first_s=900):
    """A vehicle joins the queue every five minutes."""
    starts_s = range(first_s, first_s + 1500, 300)
    return [stopping(f"cab{n}", open_s - start_s, 580 - 40 * n, start_s) for n, start_s in enumerate(starts_s)]


@pytest.mark.parametrize("open_s", [6000, 20000])
def test_a_street_that_is_blocked_for_hours_is_a_jam(open_s):
    matched = match(STREET, *passing(0, 300, 600), *held_until(open_s))
    assert parked_vehicles(matched) == set()
    assert matched.of("cab0").seconds_on("s1") == pytest.approx(open_s - 900 + 30, abs=30)


def test_a_motorway_that_is_still_shut_when_the_records_end_is_a_jam():
    records = pl.concat([*passing(0, 300, 600), *held_until(9000)]).filter(pl.col("recorded_at").dt.hour() < 2)
    assert parked_vehicles(match(streets(avenue(3, 300), limits={"s1": 100}), records)) == set()


def test_vans_that_come_home_for_the_night_are_parked_though_nobody_passes():
    records = pl.concat([*passing(0, 300, 600), *held_until(9000)]).filter(pl.col("recorded_at").dt.hour() < 2)
    assert len(parked_vehicles(match(STREET, records))) == 5


def test_vans_that_leave_together_were_parked_if_the_road_was_unused_or_they_were_passed():
    assert len(parked_vehicles(match(STREET, *held_until(9000)))) == 5
    assert len(parked_vehicles(match(STREET, *passing(0, 300, 600, 3000, 5000), *held_until(9000)))) == 5


def test_a_vehicle_that_was_switched_off_was_parked():
    minute = pl.col("recorded_at").dt.minute()
    depot = [stopping(f"cab{n}", 900, x=500 - 10 * n).filter(~minute.is_between(3, 12)) for n in range(3)]
    assert parked_vehicles(match(STREET, *depot)) == {"cab0", "cab1", "cab2"}
