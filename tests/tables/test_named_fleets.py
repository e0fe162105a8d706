"""Several fleets in one project."""

import json
import time
import tomllib
from shutil import copytree

import polars as pl
import pytest
from pytest import approx

from stc_pipeline.core.errors import StcError
from stc_pipeline.project import open_project, parse_settings
from tests.fleets import high_street, init, speeds, straight, traffic, write_roads, write_traces
from tests.live.feeds import feed_server, positions
from tests.projects import MONDAY, TUESDAY, build, configure, query, stale, status, stc

ROADS = high_street(range(0, 2401, 400), limit=70)
LORRY_COLUMNS = {"vehicle_column": "unit", "time_column": "t", "lon_column": "a", "lat_column": "b"}


def write(folder, name, records):
    (folder / name).mkdir(parents=True, exist_ok=True)
    records.select(column for column in records if column.count()).write_csv(folder / name / "all.csv")


def init_fleets(root, *words):
    result = stc("init", root, "--network", write_roads(root, ROADS), "--timezone", "UTC", "--interval", 300, *words)
    assert result.code == 0, result.err
    return result


@pytest.fixture(scope="module")
def built_fleets(tmp_path_factory):
    """Taxis drive the first half at 50 km/h, when hired. Lorries with the same ids drive all of it at 35."""
    root = tmp_path_factory.mktemp("fleets")
    taxis = traffic(straight(1200), 15, n=80, kmh=lambda number: 50 if number % 4 else 20)
    write(root, "taxis", taxis.with_columns(hired=(pl.col("vehicle_id").str.tail(3).cast(int) % 4 > 0).cast(int)))
    lorries = traffic(straight(2400), 15, n=80, kmh=35)
    write(root, "lorries", lorries.select(unit="vehicle_id", t="recorded_at", a="lon", b="lat"))
    columns = [f"--set=fleets.lorries.{key}={value}" for key, value in LORRY_COLUMNS.items()]
    condition = ['--set=traces.keep_columns=["hired"]', '--set=measure.where="hired = 1"']
    made = init_fleets(
        root, "--fleet", f"taxis={root}/taxis", "--fleet", f"lorries={root}/lorries", *columns, *condition
    )
    assert "Fleet lorries" in made.out
    build(root)
    return root, len(taxis), len(lorries)


@pytest.fixture
def fleets(built_fleets, tmp_path):
    return copytree(built_fleets[0], tmp_path / "fleets")


def test_equal_ids_are_two_vehicles_and_status_shows_each_fleet(built_fleets):
    root, n_taxis, n_lorries = built_fleets
    rows = query(root, "select fleet, count(*) n, sum(n_records)::int records from vehicle_days group by 1 order by 1")
    assert [tuple(row.values()) for row in rows] == [("lorries", 80, n_lorries), ("taxis", 80, n_taxis)]
    assert f"Fleet lorries: {n_lorries:,} records, from {MONDAY}" in stc("status", "--project", root).out


def test_the_first_fleets_speed_is_wanted_where_only_the_other_drove(built_fleets):
    root = built_fleets[0]
    assert speeds(root, 1, 4) == approx([50] * 4, rel=0.06)
    (cells,) = query(root, "select median(speed_kmh) kmh from interval_speeds where segment_id = 'h04'")
    assert cells["kmh"] == approx(50, rel=0.06)


def test_a_fleet_without_the_column_is_not_judged_by_it(built_fleets):
    sql = "select vehicle_id[:4] fleet, avg(is_traffic::int) as share from traversals group by 1 order by 1"
    assert [row["share"] for row in query(built_fleets[0], sql)] == [1, approx(0.75, abs=0.05)]


def test_another_first_fleet_rebuilds_the_speeds_and_not_the_records(fleets):
    settings = tomllib.loads((fleets / "stc.toml").read_text())["fleets"]
    (fleets / "stc.toml").write_text((fleets / "stc.toml").read_text().partition("[fleets]")[0])
    configure(fleets, fleets=dict(reversed(settings.items())))
    assert ("traversals", MONDAY) in stale(fleets)
    build(fleets, models=False)
    assert speeds(fleets, 1, 4) == approx([35] * 4, rel=0.06)


def test_a_fleet_that_shares_no_road_with_the_first_counts_as_it_is_with_a_warning(fleets):
    write(fleets, "taxis", pl.read_csv(fleets / "taxis" / "all.csv").with_columns(pl.col("lat") + 1))
    assert "lorries shared no road with the first fleet" in build(fleets, models=False)
    assert speeds(fleets, 1, 4) == approx([35] * 4, rel=0.06)


def test_a_tick_retention_and_forgetting_follow_every_fleet(fleets, built_fleets):
    tick = stc("live", "--project", fleets, "--once", "--at", f"{MONDAY} 09:10")
    assert "of 94 vehicles" in tick.out
    (fleets / "lorries" / "all.csv").unlink()
    configure(fleets, matching={"gps_noise_m": 9})
    build(fleets)
    assert open_project(fleets).store.read_record("raw_traces", MONDAY).rows == sum(built_fleets[1:])
    assert stc("forget", "--project", fleets, "--before", TUESDAY).code == 0
    files = [file for file in (fleets / "data").rglob("*") if file.is_file()]
    texts = (
        repr(pl.read_parquet(file).rows()) if file.suffix == ".parquet" else repr(file.read_bytes()) for file in files
    )
    assert not any("cab0" in text for text in texts)


def test_the_retained_records_of_a_fleet_that_is_taken_out_make_their_day_outdated(fleets):
    taxis = tomllib.loads((fleets / "stc.toml").read_text())["fleets"]["taxis"]
    (fleets / "stc.toml").write_text((fleets / "stc.toml").read_text().partition("[fleets]")[0])
    configure(fleets, fleets={"taxis": taxis})
    build(fleets)
    found = status(fleets)[MONDAY]
    assert (found["state"], found["details"].startswith("fleets.lorries changed")) == ("outdated", True)


def test_status_counts_the_days_from_before_a_fleet_was_added(tmp_path):
    write_roads(tmp_path, ROADS)
    write_traces(tmp_path, cabs := traffic(straight(2400), 15, n=2))
    assert init(tmp_path).code == 0
    build(tmp_path, up_to="raw_traces")
    write(tmp_path, "vans", traffic(straight(2400), 15, n=2, day=1))
    configure(tmp_path, fleets={"vans": {"paths": ["vans"]}})
    assert f"Fleet traces: {len(cabs)} records" in stc("status", "--project", tmp_path).out


def test_each_feed_belongs_to_its_fleet(tmp_path):
    reply = positions([(f"cab{number}", int(time.time()) - 5, 13.41, 52.5) for number in range(3)])
    with feed_server(lambda request: (200, {}, reply)) as (url, _):
        init_fleets(tmp_path, "--fleet", f"north={url}/north.pb", "--fleet", f"south={url}/south.pb")
    build(tmp_path, up_to="raw_traces")
    rows = query(tmp_path, "select vehicle_id, trace_file from raw_traces")
    assert len(rows) == 6
    assert all(row["vehicle_id"].partition(":")[0] in row["trace_file"] for row in rows)


def test_sources_that_clash_are_warned_of_and_keep_their_own_units(tmp_path):
    write_roads(tmp_path, ROADS)
    records = traffic(straight(2400), 15, n=20, sensors=True)
    write_traces(tmp_path, records, "north.csv")
    write_traces(tmp_path, records.with_columns(pl.col("lat") + 0.01), "south.csv")
    assert init(tmp_path).code == 0
    assert "[fleets.NAME]" in build(tmp_path, up_to="raw_traces")
    assert "[fleets.NAME]" in stc("live", "--project", tmp_path, "--once", "--at", f"{MONDAY} 09:00").err

    write_traces(tmp_path, records.with_columns(pl.col("vehicle_id") + "s"), "south.csv")
    assert "fleets" not in build(tmp_path, up_to="raw_traces")


def test_sources_whose_names_differ_only_in_a_number_can_clash(tmp_path):
    write_roads(tmp_path, ROADS)
    records = traffic(straight(2400), 15, n=4)
    write_traces(tmp_path, records, "firm1.csv")
    write_traces(tmp_path, records.with_columns(pl.col("lat") + 0.01), "firm2.csv")
    assert init(tmp_path).code == 0
    assert "[fleets.NAME]" in build(tmp_path, up_to="raw_traces")


@pytest.mark.parametrize(
    ("outer", "inner", "vans"),
    [("traces", "traces/vans", "vans/all.csv"), ("traces/*.csv", "traces/van*.csv", "van1.csv")],
)
def test_a_fleet_within_anothers_path_takes_its_own_files_and_leaves_the_rest(tmp_path, outer, inner, vans):
    write_roads(tmp_path, ROADS)
    (tmp_path / "traces" / "vans").mkdir(parents=True)
    write_traces(tmp_path, traffic(straight(2400), 15, n=2))
    write_traces(tmp_path, traffic(straight(2400), 15, n=1), vans)
    assert init(tmp_path).code == 0
    configure(tmp_path, traces={"paths": [outer]}, fleets={"vans": {"paths": [inner]}})
    build(tmp_path, up_to="raw_traces")
    rows = query(tmp_path, "select distinct vehicle_id from raw_traces order by 1")
    assert [row["vehicle_id"] for row in rows] == ["cab000", "cab001", "vans:cab000"]


def test_the_first_named_fleet_is_wanted_if_no_file_is_left_for_traces(fleets):
    named = {name: own.model_dump(exclude_unset=True) for name, own in open_project(fleets).settings.fleets.items()}
    (fleets / "all").mkdir()
    for name, own in named.items():
        (fleets / name).rename(fleets / "all" / name)
        own["paths"] = [f"all/{name}"]
    configure(fleets, traces={"paths": ["all"]}, fleets=named)
    build(fleets, up_to="completed_speeds")
    assert speeds(fleets, 1, 4) == approx([50] * 4, rel=0.06)


def test_units_are_judged_within_a_source_of_snapshots(tmp_path):
    write_roads(tmp_path, ROADS)
    (tmp_path / "traces").mkdir()
    for name, kmh_per_unit in (("metric", 3.6), ("imperial", 1.609)):
        for poll in range(12):
            where = ({"id": f"{name}{k}", "lon": 13.4 + (10 * poll * 15 + 20 * k) / 67_800} for k in range(10))
            rows = [row | {"time": 1714982400 + 15 * poll, "lat": 52.5, "speed": 36 / kmh_per_unit} for row in where]
            (tmp_path / "traces" / f"{name}-{poll:02}.json").write_text(json.dumps(rows))
    assert init(tmp_path).code == 0
    build(tmp_path, up_to="raw_traces")
    rows = query(tmp_path, "select vehicle_id[:3], median(speed_kmh) kmh from raw_traces group by 1")
    assert [row["kmh"] for row in rows] == approx([36, 36], rel=0.02)


def settings_with(**values):
    return parse_settings({"network": {"path": "roads"}, **values}, "stc.toml")


@pytest.mark.parametrize(("paths", "names"), [(["cabs"], [None, "vans"]), (["all/vans"], ["vans"]), ([], ["vans"])])
def test_files_that_no_named_fleet_has_stay_the_first_fleet(paths, names):
    settings = settings_with(traces={"paths": paths, "speed_unit": "mph"}, fleets={"vans": {"paths": ["all/vans"]}})
    assert [(fleet.name, fleet.traces.speed_unit) for fleet in settings.all_fleets] == [(n, "mph") for n in names]


@pytest.mark.parametrize(
    ("fleets", "words"),
    [
        ({"a:b": {"paths": ["a"]}}, "cannot name a fleet"),
        ({"vans": {}}, "give it paths or feeds"),
        ({"vans": {"paths": ["a"], "speed_units": 3}}, "fleets.vans.speed_units"),
        ({"vans": {"paths": ["a"], "measure": {"where": "load > 0"}}}, "fleets.vans.keep_columns"),
        ({name: {"feeds": [{"url": "https://example.org/v"}]} for name in "ab"}, "share a folder"),
        ({name: {"paths": [name], "gtfs": name} for name in "ab"}, "different static feeds"),
    ],
)
def test_a_mistake_in_a_fleet_is_named(fleets, words):
    with pytest.raises(StcError, match=words):
        settings_with(fleets=fleets)
