"""What `stc sql` and `stc status` print, and what any command says about a mistake."""

import csv
import io
import json
import os
import socket
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from shutil import rmtree

import duckdb
import pytest

from stc_pipeline.cli.common import program
from stc_pipeline.core.errors import StcError
from tests.projects import (
    DAYS,
    MONDAY,
    TUESDAY,
    WEDNESDAY,
    build,
    configure,
    drop_last_rows,
    query,
    run,
    status,
    stc,
    trace_file,
)

MIXED = """select 'a,"b"' as text, 45.7::float as speed, null as nothing, timestamptz '2024-05-06 00:00Z' as at"""


def sql(root, *arguments):
    result = stc("sql", "--project", root, *arguments)
    assert (result.code, result.err) == (0, "")
    return result.out


def test_sql_prints_a_table(built_town):
    header, _, row = sql(built_town, MIXED).splitlines()
    assert header.split() == ["text", "speed", "nothing", "at"]
    assert row.split() == ['a,"b"', "45.7", "NULL", "2024-05-06", "10:00:00+10:00"]


def test_sql_prints_csv(built_town):
    rows = list(csv.DictReader(io.StringIO(sql(built_town, "--format", "csv", MIXED))))
    assert rows == [{"text": 'a,"b"', "speed": "45.7", "nothing": "", "at": "2024-05-06 10:00:00+10"}]


def test_sql_prints_json(built_town):
    assert query(built_town, MIXED) == [
        {"text": 'a,"b"', "speed": 45.7, "nothing": None, "at": "2024-05-06T10:00:00+10:00"}
    ]
    assert query(built_town, "select 1 as a, 2 as a, 'nan'::double as b") == [{"a": 1, "a_1": 2, "b": None}]
    assert query(built_town, "select * from raw_traces where false") == []


def test_only_the_table_format_is_cut_short(built_town):
    table = stc("sql", "--project", built_town, "select * from range(1500)")
    assert len(table.out.splitlines()) == 2 + 1000
    assert "--format csv" in table.err
    assert len(sql(built_town, "--format", "csv", "select * from range(1500)").splitlines()) == 1 + 1500


def test_sql_shows_geometry_as_text(built_town):
    assert query(built_town, "select geometry from road_segments")[0]["geometry"].startswith("LINESTRING")


def test_sql_knows_the_tables_before_the_first_run(unbuilt_town):
    assert query(unbuilt_town, "select count(*) as n from completed_speeds where day is not null") == [{"n": 0}]
    assert_one_message(stc("sql", "--project", unbuilt_town, "from bottlenecks"), ["bottlenecks", "stc run"])


def test_the_project_is_the_option_then_the_variable_then_the_folder(built_town, unbuilt_town, monkeypatch):
    def has_roads(*options):
        return bool(json.loads(stc("sql", *options, "--format", "json", "select 1 from road_segments").out))

    monkeypatch.chdir(built_town)
    assert has_roads()
    monkeypatch.setenv("STC_PROJECT", str(unbuilt_town))
    assert not has_roads()
    assert has_roads("--project", ".")


def test_status_agrees_with_the_tables(built_town):
    counts = "count(*) as records, count(segment_id) / count(*) as matched"
    (monday,) = query(built_town, f"select {counts} from matched_points where day = '{MONDAY}'")
    (covered,) = query(
        built_town, f"select avg((source = 'measured')::int) as share from completed_speeds where day = '{MONDAY}'"
    )
    rows = status(built_town)
    assert {day: (row["state"], row["notes"]) for day, row in rows.items()} == dict.fromkeys(DAYS, ("built", ""))
    assert rows[MONDAY]["records"] == monday["records"]
    assert rows[MONDAY]["matched_share"] == pytest.approx(monday["matched"])
    assert rows[MONDAY]["covered_share"] == pytest.approx(covered["share"])
    assert f"{monday['matched']:.1%}" in stc("status", "--project", built_town).out.splitlines()[2]


def test_status_says_why_a_day_is_not_built(town, unbuilt_town):
    drop_last_rows(town, TUESDAY)
    rows = status(town)
    assert [rows[day]["state"] for day in DAYS] == ["built", "stale", "stale"]
    assert "trace files changed" in rows[TUESDAY]["notes"]
    assert f"raw_traces/{TUESDAY} changed" in rows[WEDNESDAY]["notes"]
    assert [status(unbuilt_town)[day]["state"] for day in (*DAYS, None)] == ["missing"] * 4


def garble_traces(root):
    for day in DAYS:
        trace_file(root, day).unlink()
    trace_file(root, "fleet").write_text("colour,size\nred,3\n")


MISTAKES = {
    "no project": (lambda root: (root / "stc.toml").unlink(), ["stc.toml", "stc init"]),
    "not TOML": (lambda root: (root / "stc.toml").write_text("timezone = \n"), ["stc.toml", "line 1"]),
    "misspelt": (lambda root: configure(root, intervall_s=60), ["stc.toml", "did you mean interval_s"]),
    "misspelt section": (lambda root: configure(root, check={"min_records": 1}), ["did you mean [checks]"]),
    "wrong section": (lambda root: configure(root, publish={"interval_s": 60}), ["interval_s belongs at the top"]),
    "no quotes": (lambda root: (root / "stc.toml").write_text("\nmethod = stc\n"), ["'method = stc'", "quotes"]),
    "out of range": (lambda root: configure(root, interval_s=0), ["stc.toml", "interval_s = 0"]),
    "time zone": (lambda root: configure(root, timezone="Mars/Olympus"), ["stc.toml", "IANA"]),
    "zone by city": (lambda root: configure(root, timezone="sao paulo"), ["America/Sao_Paulo"]),
    "misspelt zone": (lambda root: configure(root, timezone="europe/berln"), ["Europe/Berlin"]),
    "no network": (lambda root: (root / "inputs/network.geojson").unlink(), ["network.geojson"]),
    "bad network": (lambda root: (root / "inputs/network.geojson").write_text("{]"), ["network.geojson"]),
    "no traces": (lambda root: rmtree(root / "inputs/traces"), ["inputs/traces", "traces.paths"]),
    "not traces": (garble_traces, ["fleet.csv"]),
    "data is a file": (lambda root: (root / "data").write_text(""), ["data"]),
}


def assert_one_message(result, words):
    assert result.code == 1
    assert result.err.count("error: ") == 1, result.err
    assert [word for word in words if word not in result.err] == [], result.err


# Only a step finds these, so the run has to start Dagster.
FOUND_LATE = ("no network", "bad network")


@pytest.mark.parametrize(
    "mistake", [pytest.param(name, marks=pytest.mark.slow) if name in FOUND_LATE else name for name in MISTAKES]
)
def test_a_mistake_in_the_project_gives_one_message(unbuilt_town, mistake):
    make, words = MISTAKES[mistake]
    make(unbuilt_town)
    assert_one_message(stc("run", "--project", unbuilt_town), words)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "--from", WEDNESDAY, "--to", MONDAY], ["Swap them"]),
        (["run", "--from", "1924-05-06"], ["max_span_days"]),
        (["run", "--to", "9999-12-31"], ["in the future"]),
        (["sql", "select * from speeds"], ["speeds", "show tables"]),
        (["sql", "select vehicle_id::int from raw_traces"], ["Conversion"]),
    ],
)
def test_a_mistake_in_the_command_gives_one_message(built_town, arguments, words):
    assert_one_message(stc(*arguments, "--project", built_town), words)


@pytest.mark.parametrize("folder", ["..", "inputs/traces"])
def test_the_wrong_folder_gets_the_name_of_the_project_nearby(unbuilt_town, monkeypatch, folder):
    monkeypatch.chdir(unbuilt_town / folder)
    assert_one_message(stc("run"), [f"--project {unbuilt_town}"])


def test_init_blames_the_option_for_a_missing_network(tmp_path):
    result = stc("init", tmp_path, "--network", tmp_path / "roads.gpkg", "--traces", tmp_path)
    assert_one_message(result, ["roads.gpkg", "Check --network"])


@pytest.mark.parametrize(
    ("zone", "is_doubted"), [("Australia/Sydney", False), ("Europe/Berlin", True), ("America/Los_Angeles", True)]
)
def test_init_doubts_the_time_zone_of_another_place(built_town, tmp_path, zone, is_doubted):
    inputs = ["--network", built_town / "inputs/network.geojson", "--traces", trace_file(built_town, MONDAY)]
    result = stc("init", tmp_path, *inputs, "--timezone", zone)
    assert (result.code, f"clocks in {zone}" in result.err) == (0, is_doubted)


def test_help_describes_each_command_whole():
    commands = stc("-h").out.partition("Commands:")[2]
    assert "evaluate" in commands
    assert "..." not in commands
    assert stc("--version").out.split() == ["stc-pipeline", version("stc-pipeline")]


def test_a_day_must_be_an_iso_date(built_town):
    result = stc("run", "--project", built_town, "--from", "06/05/2024")
    assert result.code == 2
    assert "2024-05-31" in result.err


def test_ui_says_when_its_port_is_taken(town):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert_one_message(stc("ui", "--project", town, "--port", taken.getsockname()[1]), ["--port"])


def test_ui_warns_that_the_schedule_would_add_empty_days_to_an_archive(town, monkeypatch):
    monkeypatch.setattr("stc_pipeline.hosting.serve.serve", lambda project, port: None)
    assert f"last_day = {WEDNESDAY}" in stc("ui", "--project", town).err
    configure(town, schedule={"last_day": WEDNESDAY})
    assert stc("ui", "--project", town).err == ""


def test_the_next_command_is_spelt_so_that_it_runs(monkeypatch, tmp_path):
    monkeypatch.setattr("sys.argv", [".venv/bin/stc"])
    monkeypatch.setenv("PATH", str(tmp_path))
    assert program() == ".venv/bin/stc"
    (tmp_path / "stc").touch(0o755)
    assert program() == "stc"


@pytest.mark.slow
def test_a_project_can_have_an_awkward_path(built_town, tmp_path, monkeypatch):
    root = tmp_path / "day=1999-01-01" / """it's a "town" [2] a=b é 5%"""
    inputs = ["--network", built_town / "inputs/network.geojson", "--traces", trace_file(built_town, MONDAY)]
    assert stc("init", root, *inputs, "--timezone", "Australia/Brisbane", "--interval", 900).code == 0
    assert "check" not in run(root).err

    speeds = f"select * from completed_speeds where day = '{MONDAY}' order by all"
    assert query(root, speeds) == query(built_town, speeds) != []
    monkeypatch.chdir(tmp_path)
    with duckdb.connect(root / "data" / "stc.duckdb", read_only=True) as catalog:
        assert catalog.sql("select distinct day from completed_speeds").fetchall() == [(MONDAY,)]
        assert catalog.sql("select count(*) from rejected_records where day is null").fetchall() == [(1,)]


def test_a_long_failure_is_a_short_note_with_details(town):
    names = ",".join(f"a_column_with_a_very_long_name_{number}" for number in range(200))
    trace_file(town, f"{WEDNESDAY}-more").write_text(f"time,speed,{names}\n" + ",".join(["1"] * 202) + "\n")
    with pytest.raises(StcError):
        build(town, [WEDNESDAY], models=False)
    row = status(town)[WEDNESDAY]
    assert len(row["notes"]) <= 160 < 1000 < len(row["details"])
    assert row["notes"].endswith('lon_e7 / 1e7" }.')
    assert max(map(len, stc("status", "--project", town).out.splitlines())) < 240


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["LC_ALL=C", "PYTHONIOENCODING=ascii"])
def test_accents_survive_an_ascii_locale(built_town, tmp_path, variable):
    environment = os.environ | {"PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"} | dict([variable.split("=")])
    (file := tmp_path / "Straße.csv").write_text("name\nCésar Chávez\n", encoding="utf-8")
    command = [Path(sys.executable).with_name("stc"), "sql", "--project", built_town, f"from read_csv('{file}')"]
    done = subprocess.run(command, env=environment, capture_output=True, encoding="utf-8")
    assert (done.stderr, done.stdout.splitlines()[-1]) == ("", "César Chávez")
