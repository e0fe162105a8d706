"""What `stc run` leaves in Dagster's history, however it is stopped."""

import os
import signal
import subprocess
from shutil import copytree, ignore_patterns

import dagster as dg
import psutil
import pytest

from stc_pipeline.defs import day_partitions
from stc_pipeline.hosting.instance import open_instance
from stc_pipeline.project import open_project
from tests.projects import (
    DAYS,
    MONDAY,
    STC,
    TUESDAY,
    WEDNESDAY,
    assert_same_tables,
    configure,
    drop_last_rows,
    in_every_process,
    partition_files,
    query,
    run,
    status,
    stc,
    trace_file,
)
from tests.servers import PATIENCE_S

pytestmark = pytest.mark.slow
# Sends a signal at the first step of Python after a day's speeds have been renamed into place.
AFTER_THE_SPEEDS = """
import os, signal, sys, time
seen = []
def watch(event, arguments):
    if seen == [True]:
        seen.append(True)
        {act}
        time.sleep({patience_s})
    if event == "os.rename" and "completed_speeds/day={day}" in str(arguments):
        seen.append(True)
sys.addaudithook(watch)
"""


@pytest.fixture(scope="module")
def recorded_town(built_town, tmp_path_factory):
    root = copytree(built_town, tmp_path_factory.mktemp("recorded") / "town", ignore=ignore_patterns("data"))
    configure(root, execution={"concurrent_runs": 3})
    run(root)
    return root


@pytest.fixture
def town(recorded_town, tmp_path):
    return copytree(recorded_town, tmp_path / "town")


def figures(root, table, day):
    with open_instance(open_project(root)) as instance:
        wanted = dg.AssetRecordsFilter(dg.AssetKey(table), asset_partitions=[str(day)])
        (record,) = instance.fetch_materializations(wanted, limit=1).records
    return {name: entry.value for name, entry in record.asset_materialization.metadata.items()}


def colour(root, table, day):
    with open_instance(open_project(root)) as instance:
        return instance.get_status_by_partition(dg.AssetKey(table), [str(day)], day_partitions(root))[str(day)].value


def test_days_side_by_side_take_a_run_each_and_every_partition_is_recorded(built_town, recorded_town):
    assert_same_tables(recorded_town, built_town)
    with open_instance(open_project(recorded_town)) as instance:
        runs = instance.get_runs()
        assert sorted(run.tags.get("dagster/partition", "") for run in runs) == ["", "", *map(str, DAYS)]
        assert len({run.tags["stc/process"] for run in runs}) == 3
        for table, _, day in (name.partition("/day=") for name in partition_files(recorded_town)):
            if day not in ("", "NULL"):
                assert day in instance.get_materialized_partitions(dg.AssetKey(table)), table
        assert not instance.telemetry_enabled
    matched = figures(recorded_town, "matched_points", WEDNESDAY)
    rows = query(recorded_town, f"select count(*) as n from matched_points where day = '{WEDNESDAY}'")
    assert rows == [{"n": matched["dagster/partition_row_count"]}]
    assert (matched["matched_share"] > 0.9, matched["was_fresh"]) == (True, False)
    assert run(recorded_town).out == "".join(f"{day}: fresh\n" for day in DAYS)


def test_a_day_turns_green_again_when_its_file_is_restored_and_keeps_its_figures(town):
    before, file = figures(town, "completed_speeds", WEDNESDAY), trace_file(town, WEDNESDAY)
    whole = file.read_bytes()
    file.write_text("colour,size\nred,3\n")
    assert stc("run", "--project", town).code == 1
    assert [colour(town, table, WEDNESDAY) for table in ("raw_traces", "completed_speeds")] == ["FAILED"] * 2

    file.write_bytes(whole)
    run(town)
    assert [colour(town, table, WEDNESDAY) for table in ("raw_traces", "completed_speeds")] == ["MATERIALIZED"] * 2
    assert before["seconds"] > 0
    assert figures(town, "completed_speeds", WEDNESDAY) == before | {"was_fresh": True}


def test_one_ctrl_c_stops_every_process_and_the_next_run_records_the_failed_check(town, tmp_path, monkeypatch):
    configure(town, checks={"max_speed_kmh": 20})
    drop_last_rows(town, TUESDAY)
    with monkeypatch.context() as patch:
        act = "os.killpg(0, signal.SIGINT)"
        in_every_process(patch, tmp_path, AFTER_THE_SPEEDS.format(act=act, day=TUESDAY, patience_s=PATIENCE_S))
        options = {"start_new_session": True, "stderr": subprocess.PIPE, "text": True}
        # A shell that starts the tests in the background leaves the signal ignored.
        options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)
        with subprocess.Popen([*STC, "run", "--project", town], **options) as command:
            errors = command.communicate(timeout=PATIENCE_S / 2)[1]
    assert (command.returncode, "Traceback" in errors, "plausible_speeds" in errors) == (130, False, False)
    assert [pid for pid in psutil.pids() if session_of(pid) == command.pid] == []

    errors = run(town).err
    for day in (TUESDAY, WEDNESDAY):
        assert f"{day}: check plausible_speeds on completed_speeds failed" in errors
    assert f"{MONDAY}: check" not in errors
    assert "probe_evidence" in figures(town, "pace_sums", TUESDAY)["why"]


def session_of(pid):
    try:
        return os.getsid(pid)
    except ProcessLookupError:
        return None


def test_a_worker_that_dies_fails_its_day_alone(town, tmp_path, monkeypatch):
    configure(town, execution={"concurrent_runs": 1})
    drop_last_rows(town, TUESDAY)
    act = "os.kill(os.getpid(), signal.SIGKILL)"
    in_every_process(monkeypatch, tmp_path, AFTER_THE_SPEEDS.format(act=act, day=TUESDAY, patience_s=0))
    result = stc("run", "--project", town)
    assert (result.code, f"error: {TUESDAY}: its process died" in result.err) == (1, True)
    assert [status(town)[day]["state"] for day in (TUESDAY, WEDNESDAY)] == ["stale", "built"]


def test_a_fault_in_the_code_fails_its_day_and_is_named(town, tmp_path, monkeypatch):
    drop_last_rows(town, WEDNESDAY)
    fault = "from stc_pipeline.stages import passes\npasses.passes_and_calls = lambda *_: 1 / 0"
    in_every_process(monkeypatch, tmp_path, fault)
    result = stc("run", "--project", town)
    assert result.code == 1
    assert f"error: {WEDNESDAY}: traversals: ZeroDivisionError" in result.err
    assert "ZeroDivisionError" in status(town)[WEDNESDAY]["notes"]
