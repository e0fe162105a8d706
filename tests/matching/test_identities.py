"""An id is not always a vehicle."""

import polars as pl
import pytest

from stc_pipeline.measure.speeds import interval_speeds
from stc_pipeline.publish.pooling import pool, timed_for_pooling
from tests.scenes import DAY, avenue, drive, match, streets

STREET = streets(avenue(10, 300))
ACROSS = [(50, 0), (2950, 0)]


def rotating(records, every_s=120, phase_s=0):
    spell = (pl.col("recorded_at").dt.epoch("s") + phase_s) // every_s
    return records.with_columns(vehicle_id=pl.format("{}-{}", spell * 7919 % 1009, "vehicle_id"))


def n_vehicles(matched):
    return matched.points.select(pl.coalesce("first_vehicle_id", "vehicle_id").n_unique()).item()


@pytest.mark.parametrize(("every_s", "period_s"), [(120, 15), (30, 10), (120, 60), (300, 1)])
def test_two_parked_cars_whose_ids_rotate_are_no_jam(every_s, period_s):
    plans = {n: [(50, 0), (1300 + 60 * n, 0), 1800, (2950, 0)] for n in range(2)}
    cars = [drive(plan, period_s, 4, n, start_s=25 * n, vehicle=f"car{n}") for n, plan in plans.items()]
    passers = [drive(ACROSS, start_s=start_s, vehicle=f"passer{start_s}") for start_s in range(40, 1800, 60)]
    matched = match(STREET, *(rotating(car, every_s, 17 * n) for n, car in enumerate(cars)), *passers)
    assert matched.passes.filter(pl.col("vehicle_id").str.contains("car"), segment_id="s4")["seconds"].sum() < 200
    assert n_vehicles(matched) == 2 + len(passers)


def test_a_queue_whose_ids_rotate_is_still_a_jam():
    plans = {n: [(50, 0), (1450 - 50 * n, 0), 900, (2950, 0)] for n in range(3)}
    queue = [rotating(drive(plan, 15, 4, n, start_s=30 * n, vehicle=f"car{n}")) for n, plan in plans.items()]
    assert match(STREET, *queue).statuses == ["matched"]


@pytest.mark.parametrize("periods_s", [(20, 30), (1, 60), (10, 10)])
def test_one_vehicle_in_two_feeds_counts_once_and_is_no_witness_for_itself(periods_s):
    plan = [(50, 0), (1400, 0), 300, (2950, 0)]
    both = [drive(plan, period_s, 4, n, start_s=n, vehicle=f"feed{n}") for n, period_s in enumerate(periods_s)]
    matched = match(STREET, *both)
    assert set(matched.points["first_vehicle_id"]) == {"feed0"}
    assert matched.of("feed0").statuses == ["matched", "parked", "matched"]
    assert "duplicate" in matched.of("feed1").statuses
    assert matched.passes["segment_id"].to_list().count("s7") == 1


def test_vehicles_that_follow_each_other_or_stand_together_are_two():
    assert n_vehicles(match(STREET, drive(ACROSS, vehicle="a"), drive(ACROSS, start_s=6, vehicle="b"))) == 2
    first, second = [(50, 0), (1400, 0), 900, (2950, 0)], [(50, 0), (1390, 0), 841, (2950, 0)]
    assert n_vehicles(match(STREET, drive(first, vehicle="a"), drive(second, start_s=60, vehicle="b"))) == 2


def test_a_cab_that_sets_out_as_another_comes_home_is_another():
    home, out = drive([(50, 0), (1400, 0), 60], vehicle="home"), drive([(1400, 0), 60, (2950, 0)], start_s=200)
    others = [drive(ACROSS, start_s=start_s, vehicle=f"passer{start_s}") for start_s in (600, 1200, 1800)]
    assert n_vehicles(match(STREET, home, out, *others)) == 5


def test_the_ids_of_one_vehicle_count_once_in_a_cell_and_in_a_pool():
    points = match(STREET, rotating(drive(ACROSS, 2, speed_ms=4), 20)).points
    assert set(interval_speeds(points.partition_by("vehicle_id"), DAY, 1)["n_vehicles"]) == {1}
    passes = match(STREET, rotating(drive(ACROSS), 70)).passes
    passes = timed_for_pooling(passes, pl.Series(STREET.graph.length_m)).with_columns(everything=0)
    assert pool(passes, ["everything"], 1)[0]["n_vehicles"].to_list() == [1]
