"""`stc forget` removes what is personal and nothing else, says so, and is finished even if it is killed."""

import json
import tarfile
from pathlib import Path
from shutil import copytree, rmtree

import polars as pl
import pytest

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.defs.build import build_definitions
from stc_pipeline.project import open_project
from stc_pipeline.sql.models import load_models
from stc_pipeline.tables.forgetting.columns import is_personal_name, personal_columns
from tests.engine.test_faults import kill_run
from tests.projects import (
    MONDAY,
    TUESDAY,
    WEDNESDAY,
    build,
    configure,
    drop_last_rows,
    identities,
    partition_files,
    stale,
    status,
    stc,
    tables,
    trace_file,
)

pytestmark = pytest.mark.slow

PASSES = "from {{ ref('traversals') }}"
DAILY = "daily: true\n"
PERSONAL = {
    "shifts": (f"select distinct vehicle_id || '-' || hour(entered_at) as shift {PASSES}", DAILY),
    "crews": (f"select distinct who {PASSES}", DAILY),
    "shift_names": ("select upper(shift) as label from {{ ref('shifts') }}", DAILY),
    "homes": (f"select min(entered_at) as left_home {PASSES} group by vehicle_id", DAILY + "personal: true"),
    "first_home": ("select min(left_home) as earliest from {{ ref('homes') }}", DAILY),
    "fleet": (f"select distinct vehicle_id as cab {PASSES}", ""),
}
IMPERSONAL = {
    "by_line": (f"select line, count(distinct vehicle_id) as n {PASSES} group by line", DAILY),
    "n_shifts": ("select count(shift) as n from {{ ref('shifts') }}", DAILY),
    "makes": (f"select distinct length(vehicle_id) as make {PASSES}", DAILY + "personal: false"),
    "lines": (f"select distinct line {PASSES}", ""),
}


def add_model(root, name, sql, notes=DAILY):
    (folder := root / "dbt_like_sql").mkdir(exist_ok=True)
    (folder / f"{name}.sql").write_text(sql)
    (folder / f"{name}.yml").write_text(notes)


@pytest.fixture(scope="module")
def built_fleet(built_town, tmp_path_factory):
    """Monday's vehicles and drivers are called secret, and each line has the name of a vehicle of the other days."""
    root = copytree(built_town, tmp_path_factory.mktemp("fleet") / "town")
    for day in (MONDAY, TUESDAY, WEDNESDAY):
        header, *rows = trace_file(root, day).read_text().splitlines()
        word, line = "secret" if day == MONDAY else "cab", rows[0].split(",")[0]
        lines = [f"{header},line,driver", *(f"{row.replace('cab', word)},{line},Ann {word}" for row in rows)]
        trace_file(root, day).write_text("\n".join(lines) + "\n")
    configure(root, traces={"keep_columns": ["line", "driver as who"], "retain_after_days": 7})
    for name, model in (PERSONAL | IMPERSONAL).items():
        add_model(root, name, *model)
    build(root)
    (root / "evaluation").mkdir()
    (root / "evaluation" / "vehicle_trips.csv").write_text("secret001")
    return root


@pytest.fixture
def fleet(built_fleet, tmp_path):
    return copytree(built_fleet, tmp_path / "town")


def forget(root, before=TUESDAY, *options):
    return stc("forget", "--project", root, "--before", before, *options)


def secrets(root):
    """The partitions and other files that hold a name of Monday's."""
    found = {
        name
        for name, rows in tables(root).items()
        if "secret" in str(rows.select(pl.col(pl.String)).unique().rows()).lower()
    }
    files = (file for folder in ("data/.cache", "evaluation") for file in (root / folder).rglob("*") if file.is_file())
    return found | {file.name for file in files if b"secret" in file.read_bytes()}


def assert_refused(root, *words, before=TUESDAY):
    stored, result = identities(root), forget(root, before)
    assert result.code == 1
    assert [word for word in words if str(word) not in result.err] == [], result.err
    assert identities(root) == stored
    assert not (root / "data" / "forgotten-before.txt").exists()


def test_exactly_what_is_personal_goes_and_is_listed(fleet):
    stored, result = identities(fleet), forget(fleet)
    records = ("raw_traces", "rejected_records", "matched_points", "traversals", "stop_calls")
    records += ("vehicle_days", "vehicle_stops")
    gone = {f"{name}/day={MONDAY}" for name in (*records, *PERSONAL) if name != "fleet"}
    gone |= {"fleet", "rejected_records/day=NULL"}
    assert identities(fleet) == {name: identity for name, identity in stored.items() if name not in gone}
    assert secrets(fleet) == set()
    removed, remaining = result.out.split("may still be named in")
    assert [name for name in (*records, *PERSONAL, *IMPERSONAL) if f"  {name}, " in removed] == [*records, *PERSONAL]
    assert "its column who comes from traversals.who" in removed
    assert all(words in remaining for words in ("Dagster", "evaluations", "trace files", "by_line", "columns: line\n"))

    build(fleet)
    assert secrets(fleet) == set()
    assert "fleet" in identities(fleet)
    assert f"homes/day={MONDAY}" not in identities(fleet)


def test_a_dry_run_lists_the_same_and_changes_no_file(fleet):
    def contents():
        return {file: file.read_bytes() for file in fleet.rglob("*") if file.is_file()}

    status(fleet)  # notes the new times of the copied trace files
    before, result = contents(), forget(fleet, TUESDAY, "--dry-run")
    assert contents() == before
    assert len(secrets(fleet)) > 8
    listed, _ = result.out.split("This was a dry run")
    assert "raw_traces" in listed
    assert forget(fleet).out.startswith(listed)


def test_a_stale_day_is_refused_and_a_later_stale_day_is_no_obstacle(fleet):
    drop_last_rows(fleet, TUESDAY)
    assert_refused(fleet, f"{TUESDAY} is stale", "`stc run`", f"--before {TUESDAY}", before=WEDNESDAY)
    assert forget(fleet).code == 0


def test_a_partly_built_day_is_refused_even_outside_the_schedule(fleet):
    partition_files(fleet)[f"by_line/day={MONDAY}"].unlink()
    assert_refused(fleet, MONDAY, "by_line")
    configure(fleet, schedule={"first_day": TUESDAY})
    assert_refused(fleet, MONDAY, "[schedule]")


def test_a_failed_day_is_refused(fleet):
    add_model(fleet, "faulty", f"select nothing {PASSES}")
    with pytest.raises(Exception, match="the query failed"):
        build(fleet)
    assert_refused(fleet, f"{MONDAY} is failed")


@pytest.mark.parametrize("name", [f"{MONDAY}-late.csv.gz", "late.csv.gz"])
def test_a_file_that_cannot_be_read_is_refused(fleet, name):
    (fleet / "inputs" / "traces" / name).write_bytes(b"\x1f\x8b\x08 cut short")
    assert_refused(fleet, name, "traces.exclude")


@pytest.mark.parametrize("name", ["crews", "fleet"])
def test_a_table_whose_model_is_away_or_broken_is_refused(fleet, name):
    (fleet / "dbt_like_sql" / f"{name}.yml").write_text("nonsense: 1")
    assert_refused(fleet, f"{name}.yml", "broken")
    for file in (fleet / "dbt_like_sql").glob(f"{name}.*"):
        file.unlink()
    assert_refused(fleet, f"without {name}.sql")


def test_a_model_that_cannot_be_followed_must_be_declared(fleet):
    (file := fleet / "names.csv").write_text("vehicle_id,called\nsecret001,secret Ann\n")
    sql = f"select distinct called {PASSES} join '{file}' using (vehicle_id)"
    add_model(fleet, "names", sql)
    build(fleet)
    assert_refused(fleet, "names.sql", "personal: true")
    add_model(fleet, "names", sql, DAILY + "personal: true")
    assert forget(fleet).code == 0
    assert secrets(fleet) == set()


def test_an_edit_does_not_hide_the_ids_in_a_table_without_days(fleet):
    add_model(fleet, "fleet", f"select count(*) as n {PASSES}", "")
    assert "it is stale" in forget(fleet).out
    assert secrets(fleet) == set()


def test_an_edit_does_not_condemn_the_days_that_were_forgotten_before_it(fleet):
    forget(fleet)
    add_model(fleet, "by_line", f"select distinct line, vehicle_id {PASSES}")
    build(fleet)
    assert "cannot be judged now: by_line\n" in forget(fleet, WEDNESDAY).out
    assert open_project(fleet).store.days("by_line") == [MONDAY, WEDNESDAY]


def test_every_day_can_be_forgotten_twice(fleet):
    assert forget(fleet, "2024-06-01").code == 0
    stored, result = identities(fleet), forget(fleet, "2024-06-01")
    assert (result.code, "cannot be judged" in result.out) == (0, False), result
    assert identities(fleet) == stored


def test_personal_columns_make_nothing_stale_and_apply_to_days_forgotten_earlier(fleet):
    forget(fleet)
    build(fleet)
    cache = {file: file.read_bytes() for file in (fleet / "data" / ".cache" / "traces").iterdir()}
    configure(fleet, traces={"personal_columns": ["LI*"]})
    assert stale(fleet) == set()
    assert {file: file.read_bytes() for file in (fleet / "data" / ".cache" / "traces").iterdir()} == cache
    forget(fleet)
    assert open_project(fleet).store.days("by_line") == [TUESDAY, WEDNESDAY]


def test_kept_columns_are_personal_by_either_of_their_names():
    personal = ["Driver_Name", "phone as p", "a as plate", "taxi_id", "vehicle_id as v", "wagen as w", "IMEI"]
    traces = TraceSettings(keep_columns=[*personal, "line", "route_name", "trip_id"], vehicle_column="Wagen")
    assert [name for name in traces.kept if not is_personal_name(name, traces)] == ["line", "route_name", "trip_id"]


def test_no_shipped_model_is_personal_or_beyond_judging(built_town):
    models = load_models().usable
    found = personal_columns(open_project(built_town), models)
    assert {name: found[name] for name in models} == {name: {} for name in models}


def kill_forget(root, event, detail):
    kill_run(root, event, detail, 1, ("forget", "--before", str(TUESDAY)))


@pytest.mark.parametrize(
    "moment",
    [("os.rename", "forgotten-before.txt"), ("os.remove", "traversals"), ("os.remove", "forgetting.json")],
    ids=lambda moment: moment[1],
)
def test_the_next_command_finishes_a_killed_one_even_in_a_moved_project(fleet, tmp_path, moment):
    whole = copytree(fleet, tmp_path / "whole")
    forget(whole)
    kill_forget(fleet, *moment)
    moved = fleet.rename(tmp_path / "moved")
    assert "has now been finished" in stc("sql", "--project", moved, "select 1").err
    assert (secrets(moved), identities(moved).keys()) == (set(), identities(whole).keys())
    assert status(moved)[MONDAY]["state"] == "forgotten"
    assert not (moved / "data" / "forgetting.json").exists()


def test_a_kill_before_the_journal_has_removed_nothing(fleet):
    stored, held = identities(fleet), secrets(fleet)
    kill_forget(fleet, "os.rename", "forgetting.json")
    assert status(fleet)[MONDAY]["state"] == "built"
    assert (identities(fleet), secrets(fleet)) == (stored, held)


def test_a_dagster_run_finishes_it_though_its_definitions_were_loaded_before(fleet):
    job = build_definitions(open_project(fleet)).resolve_implicit_global_asset_job_def()
    kill_forget(fleet, "os.remove", "raw_traces")
    key = next(key for key in job.asset_layer.executable_asset_keys if key.path == ["road_segments"])
    assert job.execute_in_process(asset_selection=[key]).success
    assert secrets(fleet) == set()


def test_what_cannot_be_removed_is_an_error_until_it_can(fleet, monkeypatch):
    def refuse(path):
        raise PermissionError(13, "Permission denied", str(path))

    with monkeypatch.context() as patch:
        patch.setattr("stc_pipeline.store.journal.rmtree", refuse)
        result = forget(fleet)
    assert (result.code, "cannot finish" in result.err, "was removed" in result.out) == (1, True, False)
    open_project(fleet)
    assert secrets(fleet) == set()


@pytest.mark.parametrize("text", ["{", json.dumps({"texts": {}, "removals": ["data/.."]})])
def test_a_damaged_journal_is_named_and_not_followed(fleet, text):
    (fleet / "data" / "forgetting.json").write_text(text)
    assert_refused(fleet, "forgetting.json", "damaged")


def test_a_released_project_keeps_its_model_by_line(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "releases" / "project-0.2.0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    build(root := tmp_path / "town")
    rmtree(root / "traces")
    assert forget(root, "2024-06-01").code == 0
    store = open_project(root).store
    assert (store.days("by_line"), store.days("traversals")) == ([MONDAY, TUESDAY, WEDNESDAY], [])
