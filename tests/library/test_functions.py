"""The Python API gives the pipeline's own numbers."""

import re
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import geopandas
import polars as pl
import pytest
import shapely
from polars.testing import assert_frame_equal

import stc_pipeline as stc
from tests.fleets import high_street, project_of, straight, traffic, write_roads
from tests.projects import MONDAY, TUESDAY, build, configure
from tests.scenes import lonlat

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROADS, CELL = high_street(range(0, 1601, 400)), ["segment_id", "interval_start"]


def stored(root, table):
    store = stc.open_project(root).store
    return pl.concat(store.read(table, day).with_columns(day=day) for day in store.days(table))


def assert_same_speeds(speeds, root):
    assert_frame_equal(speeds.sort(CELL), stored(root, "completed_speeds").sort(CELL), check_exact=True)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return stc.read_network(write_roads(tmp_path_factory.mktemp("roads"), ROADS))


@pytest.fixture(scope="module")
def records():
    return traffic(straight(1600), 30, n=12).select("vehicle_id", "recorded_at", "lon", "lat")


def test_a_towns_tables_are_those_of_its_project(built_town):
    project = stc.open_project(built_town)
    network, traces = stc.read_network(project.network_path), built_town / "inputs" / "traces"
    options = {"timezone": project.settings.timezone, "interval_s": project.settings.interval_s}
    assert_frame_equal(network.segments, project.store.read("road_segments"), check_exact=True)
    assert_same_speeds(stc.estimate_speeds(traces, network, **options), built_town)

    matched = stc.match(traces, network, **options)
    assert_frame_equal(matched.points, stored(built_town, "matched_points"), check_exact=True)
    assert_frame_equal(matched.traversals, stored(built_town, "traversals"), check_exact=True)
    with project.connect() as db:
        reasons = db.sql("select day, reason from rejected_records").pl()
    assert len(reasons) > 5
    assert_frame_equal(matched.rejected.select(reasons.columns), reasons, check_row_order=False)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "stc", "completion": {"window": 4}},
        {"completion": {"history_days": 1, "look_ahead": False, "max_upstream_distance": 500}},
        {"traces": {"keep_columns": ["hired"]}, "measure": {"where": "hired = 1"}, "matching": {"gps_noise_m": 6}},
    ],
)
@pytest.mark.slow
def test_settings_act_as_in_a_project_on_trips_that_cross_midnight(tmp_path, network, settings):
    days = [
        traffic(straight(1600), 30, n=40, kmh=lambda k, day=day: 20 + k % 7 + 5 * day, day=day) for day in (0, 1, 3)
    ]
    records = pl.concat(days).select(
        "vehicle_id",
        pl.col("recorded_at") + timedelta(hours=15),
        "lon",
        "lat",
        hired=(pl.col("vehicle_id").rank("dense") % 3 > 0).cast(pl.Int8),
    )
    configure(project_of(tmp_path, ROADS, records), **settings)
    build(tmp_path, models=False)
    keywords = {name: value for name, value in settings.items() if name != "traces"} | settings.get("traces", {})
    assert_same_speeds(stc.estimate_speeds(records, network, timezone="UTC", **keywords), tmp_path)


def as_points(records):
    frame = records.to_pandas().set_index("recorded_at")
    points = geopandas.points_from_xy(frame.pop("lon"), frame.pop("lat"), crs=4326)
    return geopandas.GeoDataFrame(frame, geometry=points).to_crs(32633)


@pytest.mark.parametrize("convert", [pl.DataFrame.to_pandas, pl.DataFrame.to_arrow, pl.DataFrame.lazy, as_points])
def test_every_kind_of_frame_gives_the_same_points(network, records, convert):
    wanted, found = (stc.match(traces, network, timezone="UTC").points for traces in (records, convert(records)))
    assert len(wanted) == len(records)
    assert_frame_equal(found, wanted, abs_tol=0.01)


def test_the_edges_of_osmnx_are_one_segment_each():
    line = shapely.LineString(lonlat([(0, 0), (400, 0)]))
    tags = {"osmid": [[7, 8], 9], "highway": [["primary", "secondary"], "primary"], "maxspeed": ["30 mph", None]}
    ends = {"u": [1, 2], "v": [2, 1], "key": 0, "oneway": False, "reversed": [False, [True, False]]}
    edges = geopandas.GeoDataFrame(tags | ends, geometry=[line, line.reverse()], crs=4326).set_index(["u", "v", "key"])
    segments = stc.read_network(edges).segments
    assert segments.select("segment_id", "road_class").rows() == [("1-2-0", "primary"), ("2-1-0", "primary")]
    assert segments["speed_limit_kmh"][0] == pytest.approx(48.3, abs=0.1)
    assert list(edges.columns) == [*tags, "oneway", "reversed", "geometry"]


def test_bad_rows_are_rejected_with_their_reasons(network, records):
    bad = [records[:1], records[1:2].with_columns(lat=95.0), records[2:3].with_columns(recorded_at=None)]
    matched = stc.match(pl.concat([records, *bad], how="vertical_relaxed"), network, timezone="UTC")
    assert len(matched.points) == len(records)
    assert matched.rejected["day"].to_list() == [None, MONDAY, MONDAY]
    assert matched.rejected["reason"].n_unique() == 3


def test_a_day_of_nothing_but_rejects_still_gets_speeds(network, records):
    spoilt = records.with_columns(pl.col("recorded_at") + timedelta(1), lat=95.0)
    speeds = stc.estimate_speeds(pl.concat([records, spoilt]), network, timezone="UTC", interval_s=3600)
    assert speeds.filter(day=TUESDAY)["speed_kmh"].count() == 24 * len(network.segments)


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        (lambda rows: rows.drop("lon", "lat"), {}, "longitude"),
        (lambda rows: rows.clear(), {}, "frame.parquet"),
        (lambda rows: [1, 2], {}, "cannot be read as a table"),
        (lambda rows: "no-such-folder", {}, "no-such-folder"),
        (None, {"timezone": "Turin"}, "not a time zone"),
        (None, {"gps_noise": 5}, "did you mean gps_noise_m"),
        (None, {"gps_noise_m": -1}, "matching.gps_noise_m = -1"),
        (None, {"max_speed_kmh": 90}, "traces.max_speed_kmh or matching.max_speed_kmh"),
        (None, {"max_cells_per_day": 10}, "cells a day"),
    ],
)
def test_a_mistake_gets_one_message(network, records, change, settings, words):
    with pytest.raises(stc.StcError, match=words):
        stc.estimate_speeds(change(records) if change else records, network, **{"timezone": "UTC", **settings})


def test_traces_of_another_place_are_warned_of(network, records):
    with pytest.warns(UserWarning, match="miss the network"):
        stc.match(records.with_columns(pl.col("lon") + 1), network, timezone="UTC")


def test_a_session_is_in_the_projects_time_zone(built_town):
    with stc.open_project(str(built_town)).connect() as db:
        assert db.sql("select hour(min(interval_start)) from completed_speeds").fetchall() == [(0,)]


def test_importing_the_package_loads_no_library():
    program = "import sys, stc_pipeline; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "stc_pipeline" in loaded
    assert {"numpy", "polars", "pydantic", "dagster"}.isdisjoint(loaded)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/api.md"])
def test_the_examples_run_without_dagster_and_leave_no_project(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[2] / page).read_text(), re.S)
    program = "\n".join(block for block in blocks if "open_project" not in block and "osmnx" not in block)
    program += "\nimport sys\nassert 'dagster' not in sys.modules"
    done = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "speed_kmh" in done.stdout
    assert {file.suffix for file in tmp_path.iterdir()} <= {".png"}
