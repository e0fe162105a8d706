"""Kept columns, conditions, buses and wrong maps, through whole projects."""

import zipfile

import numpy as np
import polars as pl
import pytest

from tests.fleets import (
    estimated,
    feature,
    high_street,
    init,
    project_of,
    speeds,
    straight,
    traffic,
    write_roads,
    write_traces,
)
from tests.projects import MONDAY, build, configure, query, stale, status, stc
from tests.scenes import lonlat

STREET = high_street(range(0, 2001, 200))


def past(metres):
    return pl.col("lon") > lonlat([(metres, 0)])[0, 0]


def one(root, sql):
    return next(iter(query(root, sql)[0].values()))


@pytest.fixture(scope="module")
def taxis(tmp_path_factory):
    """Hired ones drive 36 km/h and empty ones 18. One is hired halfway, and some rows are of the depot."""
    number = pl.col("vehicle_id").str.tail(3).cast(int)
    records = traffic(straight(2000), 20, n=90, kmh=lambda number: 18 if number % 2 else 36).with_columns(
        occupied=pl.when(number == 0).then(past(1100)).otherwise(number % 2 == 0).cast(int),
        status=pl.when(number % 3 == 1).then(pl.lit("depot")).otherwise(pl.lit("it's <on>")),
    )
    kept = 'traces.keep_columns=["occupied", "status as duty"]'
    chosen = ("measure.where=occupied = 1", "traces.where=status <> 'depot'")
    return project_of(tmp_path_factory.mktemp("taxis"), STREET, records, kept, *chosen, models=True)


def test_speeds_are_those_of_the_chosen_records(taxis):
    assert speeds(taxis, 2, 7) == pytest.approx([36] * 6, rel=0.05)
    assert one(taxis, "select avg(speed_kmh) from interval_speeds") == pytest.approx(36, rel=0.03)
    assert one(taxis, "select 3.6 * sum(fleet_distance_m) / sum(fleet_time_s) from hourly_speeds") == pytest.approx(
        36, rel=0.03
    )


def test_kept_columns_reach_three_tables_and_end_passes(taxis):
    for table in ("raw_traces", "matched_points", "traversals"):
        found = query(taxis, f"select distinct occupied, duty from {table} order by 1")
        assert found == [{"occupied": value, "duty": "it's <on>"} for value in "01"]
    passes = query(taxis, "from traversals where vehicle_id = 'cab000' order by entered_at")
    change = next(at for at, row in enumerate(passes) if row["occupied"] == "1")
    assert passes[change - 1]["segment_id"] == passes[change]["segment_id"]
    assert [row["is_traffic"] for row in passes] == [at >= change for at in range(len(passes))]


def test_filtered_rows_are_counted_and_fail_no_check(taxis):
    n = one(taxis, "select count(*) from rejected_records where reason = 'filtered'")
    assert n > 300
    assert (status(taxis)[MONDAY]["notes"], status(taxis)[MONDAY]["set_aside"]) == ("", f"{n} filtered")
    assert f"Set aside: {n} filtered" in stc("status", "--project", taxis).out


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("traces.where=route_id <>", "syntax error"),
        ("traces.where=rout = 4", "'rout', which is not one of"),
        ("measure.where=occupied = 1", "not among traces.keep_columns"),
        ('traces.keep_columns=["status"]', "status as my_status"),
        ('traces.keep_columns=["rout"]', "'rout', which is not one of"),
        ("traces.gtfs=none.zip", "no such file"),
    ],
)
def test_a_bad_setting_gets_one_message_at_init(tmp_path, setting, words):
    write_roads(tmp_path, STREET)
    write_traces(tmp_path, traffic(straight(500), 20, n=3).with_columns(route_id=4, occupied=1))
    result = init(tmp_path, setting)
    assert (result.code, result.err.count("error"), (tmp_path / "stc.toml").exists()) == (
        1,
        1 + ("error" in words),
        False,
    )
    assert words in result.err


def test_init_proposes_settings_and_a_later_bad_one_builds_nothing(tmp_path):
    write_roads(tmp_path, STREET)
    for day in range(2):
        write_traces(
            tmp_path, traffic(straight(500), 20, n=3, day=day).with_columns(route_id=4, occupied=1), f"{day}.csv"
        )
    said = init(tmp_path).out
    assert 'traces.keep_columns = ["route_id", "occupied"]' in said
    assert 'measure.where = "occupied = 1"' in said
    configure(tmp_path, traces={"where": "rout = 4"})
    result = stc("run", "--project", tmp_path)
    assert (result.code, len(result.err.splitlines())) == (1, 1)
    assert not list(tmp_path.glob("data/*/**/data.parquet"))


@pytest.mark.parametrize("sign", ["trip_id", "direction_id", "turning back"])
def test_a_shared_layover_is_no_jam(tmp_path, sign):
    end = (0, 0) if sign == "turning back" else (2000, 0)
    records = traffic(lambda number, rng: [(0, 0), (1100, 0), rng.uniform(300, 600), end], 20, n=50)
    roads = [road | {"properties": road["properties"] | {"oneway": "no"}} for road in STREET]
    root = estimated(tmp_path, roads, records if end == (0, 0) else records.with_columns(past(1130).alias(sign)))
    assert one(root, "select min(speed_kmh) from completed_speeds where segment_id like 'h05%'") > 28


def static_feed(file, stops_m, n_trips):
    places = lonlat([(x, -6) for x in stops_m])
    tables = {
        "stops": [
            "stop_id,stop_name,stop_lon,stop_lat",
            *(f"s{n},Stop {n},{x},{y}" for n, (x, y) in enumerate(places)),
        ],
        "trips": ["route_id,trip_id,direction_id", *(f"R,t{n:03d},0" for n in range(n_trips))],
        "stop_times": ["trip_id,stop_id,stop_sequence"]
        + [f"t{trip:03d},s{n},{5 * n}" for trip in range(n_trips) for n in range(len(stops_m))],
    }
    with zipfile.ZipFile(file, "w") as archive:
        for name, lines in tables.items():
            archive.writestr(f"feed/{name}.txt", "\ufeff" + "\r\n".join(lines))


@pytest.mark.parametrize("sensors", [False, True])
def test_dwell_is_told_from_running_time_and_from_a_red_light(tmp_path, sensors):
    def plan(number, rng):
        return [(0, 0), (500, 0), rng.uniform(20, 40), (900, 0), 30.0, (1190, 0), 20.0, (1500, 0), (2000, 0)]

    static_feed(tmp_path / "gtfs.zip", [500, 900, 1500], 80)
    records = traffic(plan, 25, n=80, sensors=sensors).with_columns(trip_id="t" + pl.col("vehicle_id").str.tail(3))
    root = project_of(tmp_path, STREET, records, "traces.gtfs=gtfs.zip")
    build(root, up_to="stop_to_stop_times")
    assert speeds(root, 1, 7) == pytest.approx([36, 36, 36, 36, 18, 36, 36], rel=0.15)
    assert one(root, "select avg(speed_kmh) from interval_speeds where segment_id = 'h02'") == pytest.approx(
        36, rel=0.15
    )
    legs = query(root, "from stop_to_stop_times where hour_of_day = 9 order by stop_number")
    assert [(leg["route_id"], leg["from_stop_id"], leg["to_stop_id"]) for leg in legs] == [
        ("R", "s0", "s1"),
        ("R", "s1", "s2"),
    ]
    found = [leg[name] for leg in legs for name in ("dwell_s", "running_time_s")]
    assert found == pytest.approx([30, 40, 30, 80], abs=4)
    static_feed(tmp_path / "gtfs.zip", [500], 80)
    assert ("traversals", MONDAY) in stale(root)


@pytest.mark.slow
def test_a_stray_record_makes_no_day_of_free_flow(tmp_path):
    records = traffic(straight(2000), 30, kmh=20, day=1)
    stray = records.head(2).with_columns(pl.col("recorded_at").dt.offset_by("-1d"))
    root = project_of(tmp_path, STREET, pl.concat([stray, records]), up_to="typical_speeds")
    typical = query(root, "from typical_speeds where hour_of_day = 9 and segment_id = 'h05'")[0]
    assert (typical["speed_kmh"], typical["free_flow_kmh"]) == pytest.approx((20, 20), rel=0.06)
    assert typical["n_hours"] == 1


def test_gaps_in_the_map_are_named_and_lend_no_speed(tmp_path):
    plans = ([(0, 0), (2000, 0)], [(0, 38), (2000, 38)], [(0, 500), (1000, 500)])
    roads = [
        *high_street([0, 1000, 2000], junctions=[]),
        feature([(1000, 500), (0, 500)], id="back", name="Back Lane", oneway="yes"),
    ]
    records = traffic(lambda number, rng: plans[number % 3], 15, n=90, kmh=lambda number: (45, 15, 30)[number % 3])
    root = project_of(tmp_path, roads, records)
    assert speeds(root, 0, 1) == pytest.approx([45, 45], rel=0.06)
    gaps = query(root, "from network_gaps order by kind")
    assert [(gap["kind"], gap["name"], gap["n_vehicles"]) for gap in gaps] == [
        ("against_oneway", "Back Lane", 30),
        ("missing_road", "High Street", 30),
    ]
    assert np.allclose([gaps[1]["lon"], gaps[1]["lat"]], lonlat([(1000, 38)])[0], atol=0.003)


def test_a_drive_off_the_edge_of_the_map_is_no_gap(tmp_path):
    """One drive goes on where a road ends, and one lies between two roads out of town. The third is inside a block."""
    ways = {"block": [(0, 0), (0, -800), (1000, -800), (1000, 0)], "north": [(0, 0), (0, 5000)]}
    roads = [*high_street([0, 1000, 5000], junctions=[]), *(feature(way, id=name) for name, way in ways.items())]
    plans = ([(3000, 0), (7000, 0)], [(1500, 2500), (2500, 1500)], [(200, -400), (800, -400)])
    root = project_of(tmp_path, roads, traffic(lambda number, rng: plans[number % 3], 15, n=30), up_to="network_gaps")
    [gap] = query(root, "from network_gaps")
    assert np.allclose([gap["lon"], gap["lat"]], lonlat([(500, -400)])[0], atol=0.003)


@pytest.mark.parametrize(("kmh", "is_warned"), [(46, True), (28, False)])
def test_a_fleet_that_points_to_mph_is_heard(tmp_path, kmh, is_warned):
    write_roads(tmp_path, high_street(range(0, 2001, 200), limit=30))
    write_traces(tmp_path, traffic(straight(2000), 20, n=30, kmh=kmh))
    assert init(tmp_path).code == 0
    assert ("network.speed_unit" in build(tmp_path, up_to="interval_speeds")) == is_warned
    assert "are taken as km/h" in (tmp_path / "stc.toml").read_text()


def test_one_very_long_segment_of_stop_and_go_keeps_its_speed(tmp_path):
    """Like a bus route's shape: 400 m at 36 km/h, then a wait of 40 s on average."""

    def plan(number, rng):
        return [(0, 0), *(step for x in range(400, 12_001, 400) for step in ((x, 0), rng.uniform(0, 80)))]

    root = estimated(tmp_path, high_street([0, 12_000]), traffic(plan, 30, n=12, sensors=True))
    assert speeds(root, 0, 0) == pytest.approx([18], rel=0.15)
