"""What `stc init` says and writes."""

import json
import re
import tomllib
from unittest.mock import patch

import numpy as np
import pytest
import shapely

from stc_pipeline.cli.init import init
from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError, StcError
from stc_pipeline.engine.pipeline import Pipeline, TableBuild
from stc_pipeline.network.read import read_network
from stc_pipeline.project import open_project
from stc_pipeline.tables.network import road_segments
from stc_pipeline.tables.support.network_file import HANDOVER_FILE
from stc_pipeline.traces.cache.staging import stage
from stc_pipeline.traces.inference.coordinates import METRES_PER_DEGREE, to_chinese
from stc_pipeline.traces.inspect import inspect_traces

BERLIN, BEIJING = (13.4, 52.5), (116.4, 39.9)


def degrees(metres, place):
    return np.asarray(metres) / METRES_PER_DEGREE / [np.cos(np.radians(place[1])), 1]


def town(place):
    """An uneven street grid 3 km across, and fixes on it with 6 m of noise."""
    rng = np.random.default_rng(0)
    ends = [[(x, 0), (x, 3000)] for x in rng.uniform(0, 3000, 14)]
    ends = np.array(ends + [[(0, y), (3000, y)] for y in rng.uniform(0, 3000, 14)])
    start, end = ends[rng.integers(len(ends), size=600)].transpose(1, 0, 2)
    fixes = start + rng.random((600, 1)) * (end - start) + rng.normal(0, 6, (600, 2))
    return shapely.linestrings(place + degrees(ends, place)), place + degrees(fixes, place)


def as_text(points, header="id,time,lon,lat\n", time="1715000000"):
    return header + "".join(f"v{n},{time},{x:.6f},{y:.6f}\n" for n, (x, y) in enumerate(points))


@pytest.fixture
def look(tmp_path, write_files):
    def look(files, place=BERLIN, **settings):
        write_files(tmp_path, files if isinstance(files, dict) else {"a.csv": files})
        return inspect_traces(tmp_path, TraceSettings(**{"paths": ["traces"], **settings}), "UTC", town(place)[0])

    return look


@pytest.mark.parametrize("place", [BERLIN, BEIJING])
def test_traces_on_the_network(look, place):
    found = look(as_text(town(place)[1]), place)
    assert found.warnings == []
    assert "  Columns: vehicle = 'id', time = 'time', lon = 'lon', lat = 'lat'" in found.notes
    assert found.notes[-1] == "100% of them lie within 50 m of a road"


def test_columns_that_go_unused_are_listed(look):
    text = as_text(town(BERLIN)[1]).replace("\n", ",30\n").replace("lat,30", "lat,tempo")
    assert "  Not used: 'tempo'" in look(text).notes
    assert not any("Not used" in note for note in look(text, speed_column="tempo").notes)


def test_swapped_coordinates(look):
    swapped = as_text(town(BERLIN)[1][:, ::-1])
    with pytest.raises(InputError, match=r"swapped.*traces\.lon_column to 'lat'"):
        look(swapped)
    assert look(swapped, lon_column="lat", lat_column="lon").warnings == []


def test_traces_elsewhere_or_mostly_outside(look):
    points = town(BERLIN)[1]
    assert "the traces miss the network" in look(as_text(points + 1)).warnings[0]
    assert "only 10%" in look(as_text(np.r_[points[:60], points[60:] + 0.1])).warnings[0]


@pytest.mark.parametrize("offset_m", [(30, 0), (-120, 80), (700, -900)])
def test_a_steady_offset_and_its_cure(look, offset_m):
    text = as_text(town(BERLIN)[1] + degrees(offset_m, BERLIN))
    (warning,) = look(text).warnings
    shift_m = json.loads(re.search(r"steady offset.*(\[.*\])", warning)[1])
    assert shift_m == pytest.approx(-np.array(offset_m), abs=8)
    assert look(text, shift_m=shift_m).warnings == []


@pytest.mark.parametrize(("system", "name"), [("gcj02", "GCJ-02"), ("bd09", "BD-09")])
def test_chinese_systems_are_named(look, system, name):
    text = as_text(np.column_stack(to_chinese(*town(BEIJING)[1].T, system)))
    assert f'{name}. Set traces.crs = "{system}"' in look(text, BEIJING).warnings[0]
    assert look(text, BEIJING, crs=system).warnings == []


def test_one_file_settles_the_date_order_of_the_others(look):
    point = town(BERLIN)[1][:1]
    with pytest.raises(InputError, match=r"traces\.date_order"):
        look(as_text(point, time="06/05/2024 10:00"))
    found = look({"b.csv": as_text(point, time="13/05/2024 10:00")})
    assert (found.settings.date_order, found.warnings) == ("dmy", [])


def test_only_the_top_of_a_file_is_read(look):
    found = look(as_text(town(BERLIN)[1].repeat(100, axis=0)) + "x" * 2_000_000)
    assert found.warnings == []


def test_missing_and_unreadable_files(look):
    with pytest.raises(InputError, match="no trace files"):
        look({}, paths=["typo/*.csv"])
    found = look({"a.csv": as_text(town(BERLIN)[1]), "b.csv": "Hello", "c.log": "Hello"})
    assert found.warnings[0].startswith("traces/b.csv: found no columns")
    assert found.notes[1].startswith("traces/c.log: passed over")


@pytest.fixture
def network(tmp_path):
    (tmp_path / "roads.csv").write_text("geometry\n" + "".join(f'"{line.wkt}"\n' for line in town(BERLIN)[0]))
    return tmp_path / "roads.csv"


def test_what_init_writes_suits_later_files_of_another_shape(tmp_path, network, write_files, tables):
    write_files(tmp_path, {"line\nbreak.csv": as_text([(52.51, 13.41)], header="")})
    init(tmp_path, network, [str(tmp_path / "traces")], timezone="UTC")
    text = (tmp_path / "stc.toml").read_text()
    assert tomllib.loads(text)["traces"] == {"paths": ["traces"], "near": [13.42, 52.51], "retain_after_days": 7}
    assert "Columns: vehicle = column 1, time = column 2, lon = column 4, lat = column 3" in text
    later = {"b.txt": "13.42000 52.52000 1715000000\n", "c.csv": "Lat;Lng;Time;Speed mph\n52,53;13,43;1715000000;25\n"}
    write_files(tmp_path, later)
    found = tables(stage(tmp_path, open_project(tmp_path).settings.traces, "UTC", tmp_path / "cache"))
    assert [row[2:5] for row in found.rows] == [
        (13.42, 52.52, None),
        (13.43, 52.53, pytest.approx(40.2336)),
        (13.41, 52.51, None),
    ]


def test_init_refuses_too_many_cells(tmp_path, network):
    with pytest.raises(StcError, match=r"56 segments at 80 s make 60,480 cells a day.*execution\.max_cells_per_day"):
        init(tmp_path, network, [str(tmp_path)], overrides=["execution.max_cells_per_day=60000"])
    assert not (tmp_path / "stc.toml").exists()


def build_roads(root):
    project = open_project(root)
    job = TableBuild(Pipeline(project, ()), None, {}, lambda done, total: None)
    road_segments(job)
    return project.store.read("road_segments"), job.warnings


def test_the_first_run_takes_the_network_from_init(tmp_path, network):
    (tmp_path / "traces").mkdir()
    init(tmp_path, network, [str(tmp_path / "traces")])
    with patch("stc_pipeline.network.read.read_network", wraps=read_network) as reader:
        first, warnings = build_roads(tmp_path)
        assert reader.call_count == 0
        second, later_warnings = build_roads(tmp_path)
        assert reader.call_count == 1
    assert first.equals(second)
    assert warnings == later_warnings != []


@pytest.mark.parametrize("change", ["file", "setting", "damage"])
def test_a_network_left_by_init_is_never_used_stale(tmp_path, network, change):
    (tmp_path / "traces").mkdir()
    init(tmp_path, network, [str(tmp_path / "traces")])
    if change == "file":
        network.write_text("".join(network.read_text().splitlines(keepends=True)[:-1]))
    elif change == "setting":
        file = tmp_path / "stc.toml"
        file.write_text(file.read_text().replace("# directed = ...", "directed = true"))
    else:
        (tmp_path / "data/.cache" / HANDOVER_FILE).write_bytes(b"PAR1")
    assert len(build_roads(tmp_path)[0]) == {"file": 54, "setting": 28, "damage": 56}[change]


def test_init_says_how_to_give_a_setting(tmp_path, network, write_files):
    write_files(tmp_path, {"a.csv": as_text([(391_000, 5_820_000)])})
    with pytest.raises(StcError, match=r"traces\.crs.*--set KEY=VALUE"):
        init(tmp_path, network, [str(tmp_path / "traces")])
    init(tmp_path, network, [str(tmp_path / "traces")], overrides=["traces.crs=25833"])
    assert open_project(tmp_path).settings.traces.crs == "EPSG:25833"
