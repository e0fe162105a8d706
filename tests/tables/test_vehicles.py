"""Each vehicle against the fleet."""

import polars as pl
import pytest

from tests.fleets import high_street, project_of, speeds, straight, traffic
from tests.projects import MONDAY, build, configure, query, status

STREET = high_street(range(0, 3001, 200))
ODD = {40: 9, 60: 100}


def test_a_vehicle_that_disagrees_grossly_is_set_aside_and_named(tmp_path):
    records = traffic(straight(3000), 15, n=100, kmh=lambda number: ODD.get(number, 36), sensors=True)
    root = project_of(tmp_path, STREET, records.drop("speed_kmh"), models=True)
    rows = query(root, "from vehicle_days where is_set_aside order by vehicle_id")
    assert [(row["vehicle_id"], row["faults"], row["period_s"]) for row in rows] == [
        ("cab040", "too_slow", 15),
        ("cab060", "too_fast", 15),
    ]
    assert [row["pace_ratio"] for row in rows] == pytest.approx([4, 0.36], rel=0.2)
    assert "cab040 (too_slow), cab060 (too_fast)" in status(root)[MONDAY]["details"]
    assert query(root, "from traversals where vehicle_id = 'cab040'") == []
    assert query(root, "from interval_speeds where speed_kmh not between 30 and 42") == []
    assert speeds(root, 2, 12) == pytest.approx([36] * 11, rel=0.03)

    configure(root, measure={"max_pace_ratio": 0})
    build(root, up_to="interval_speeds")
    assert query(root, "from vehicle_days where is_set_aside") == []
    assert query(root, "from interval_speeds where speed_kmh < 20") != []


def test_the_quicker_half_of_a_fleet_is_not_set_aside(tmp_path):
    """Ten minutes apart, records show less of a quick drive than of a slow one, so the median pass is a slow one."""
    records = traffic(straight(18_000), 600, n=120, kmh=lambda number: 15 if number % 2 else 45)
    root = project_of(tmp_path, high_street(range(0, 18_001, 600)), records, up_to="vehicle_days")
    assert query(root, "select count(*) as n, count(faults) as faulty from vehicle_days") == [{"n": 120, "faulty": 0}]


def test_neither_the_first_in_a_jam_nor_a_chosen_minority_is_set_aside(tmp_path):
    def kmh(number):
        return (40 if number < 130 else 10) / (1 if number % 4 == 0 else 3)

    records = traffic(straight(3000), 30, n=240, kmh=kmh)
    records = records.with_columns(hired=(pl.col("vehicle_id").str.tail(3).cast(int) % 4 == 0).cast(int))
    root = project_of(
        tmp_path, STREET, records, 'traces.keep_columns=["hired"]', "measure.where=hired = 1", up_to="vehicle_days"
    )
    assert query(root, "select count(*) as n, count(faults) as faulty from vehicle_days") == [{"n": 240, "faulty": 0}]
