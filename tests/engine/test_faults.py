"""Kills, full disks, rival runs and bad days leave whole partitions, and the next run mends the rest."""

import gzip
import resource
import signal
import subprocess
import sys
from shutil import copytree, rmtree, which

import pytest

from stc_pipeline.defs.runs import UNFINISHED
from stc_pipeline.hosting.instance import open_instance
from stc_pipeline.project import open_project
from tests.projects import (
    MONDAY,
    STC,
    TUESDAY,
    WEDNESDAY,
    assert_same_tables,
    build,
    difference,
    drop_last_rows,
    identities,
    in_every_process,
    run,
    stale,
    status,
    stc,
    tables,
    trace_file,
)

TIMEOUT_S = 900
# Kills all of `stc run` at a process's nth audit event of a kind: at the same moment on any machine.
KILLER = """
import os, signal, sys
left = [{count}]
def watch(event, arguments):
    if event == {event!r} and {detail!r} in str(arguments):
        left[0] -= 1
        if not left[0]:
            os.killpg(0, signal.SIGKILL)
sys.addaudithook(watch)
"""


@pytest.fixture(scope="module")
def updated_town(built_town, tmp_path_factory):
    """What `changed_town` must become."""
    root = copytree(built_town, tmp_path_factory.mktemp("updated") / "town")
    drop_last_rows(root, WEDNESDAY)
    build(root)
    return root


@pytest.fixture
def changed_town(town):
    drop_last_rows(town, WEDNESDAY)
    return town


def assert_each_partition_is_one_of(root, *states):
    found, wanted = tables(root), [tables(state) for state in states]
    for name, rows in found.items():
        assert any(difference(name, rows, state[name]) is None for state in wanted), name
    return found.keys()


def assert_mends(root, wanted):
    run(root)
    assert_same_tables(root, wanted)
    assert list((root / "data" / ".tmp").glob("*/")) == []
    with open_instance(open_project(root)) as instance:
        assert [run.status for run in instance.get_runs() if run.status in UNFINISHED] == []


def kill_run(root, event, detail, count, arguments=("run",)):
    with pytest.MonkeyPatch.context() as patch:
        in_every_process(patch, root.parent, KILLER.format(event=event, detail=detail, count=count))
        command = [*STC, *arguments, "--project", root]
        done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_S, start_new_session=True)
    assert done.returncode == -signal.SIGKILL, done.stderr


@pytest.mark.slow
def test_a_kill_between_writing_a_partition_and_renaming_it(built_town, changed_town, updated_town):
    kill_run(changed_town, "os.rename", "matched_points", 1)
    assert list((changed_town / "data" / ".tmp").glob("*/data.parquet"))
    assert assert_each_partition_is_one_of(changed_town, built_town, updated_town) == tables(built_town).keys()
    assert status(changed_town)[WEDNESDAY]["state"] == "stale"
    assert_mends(changed_town, updated_town)


@pytest.mark.slow
def test_kill_after_kill_through_a_first_run(built_town, unbuilt_town):
    moments = [
        ("os.rename", "rows.tmp", 2),
        ("os.rename", "manifest.json", 1),
        ("os.rename", "stc.duckdb", 1),
        ("os.rename", "dagster.yaml", 1),
        ("sqlite3.connect", "runs.db", 3),
        ("sqlite3.connect", "index.db", 3),
        ("os.rename", "upstream_pairs", 1),
        ("os.rename", "raw_traces", 1),
        ("os.rename", "routes-", 1),
        ("sqlite3.connect", "index.db", 90),
        ("os.rename", "predicted_speeds", 1),
        ("shutil.rmtree", ".tmp", 9),
    ]
    for moment in moments:
        # Days run side by side, so an earlier run may have got past this moment already.
        data = unbuilt_town / "data"
        for name in (moment[1], "completed_speeds", *["matched_points"] * (moment[1] == "routes-")):
            rmtree(data / name, ignore_errors=True)
        for file in data.glob(".cache/routes-*"):
            file.unlink()
        kill_run(unbuilt_town, *moment)
        assert_each_partition_is_one_of(unbuilt_town, built_town)
    assert_mends(unbuilt_town, built_town)


def assert_says_disk_is_full(done):
    assert done.returncode == 1, done.stderr
    assert "Traceback" not in done.stderr
    assert "free some space" in done.stderr.lower(), done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("largest_file", [20_000, 400_000])
def test_writes_that_fail(built_town, changed_town, updated_town, largest_file):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))

    command = [*STC, "run", "--project", changed_town]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_S, preexec_fn=limit_files)
    assert_says_disk_is_full(done)
    assert assert_each_partition_is_one_of(changed_town, built_town, updated_town) == tables(built_town).keys()
    assert_mends(changed_town, updated_town)


@pytest.mark.slow
@pytest.mark.parametrize("free_kb", [0, 300, 1000, 2500])
def test_a_disk_that_fills_up(built_town, changed_town, updated_town, tmp_path, free_kb):
    """The project is on a small file system in a mount namespace of its own."""
    if not which("unshare") or subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode:
        pytest.skip("this user cannot make a mount namespace")
    script = f"""
        mkdir disk && mount -t tmpfs -o size=64m tmpfs disk && cp -a town disk/town || exit 9
        fallocate -l $(( $(df --output=avail disk | tail -n 1) - {free_kb} ))K disk/filler
        "$@" run --project disk/town
        code=$?
        cp -a disk/town after
        exit $code
    """
    command = ["unshare", "-rm", "sh", "-c", script, "sh", *STC]
    assert_says_disk_is_full(subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=TIMEOUT_S))
    after = tmp_path / "after"
    assert assert_each_partition_is_one_of(after, built_town, updated_town) == tables(built_town).keys()
    assert_mends(after, updated_town)


def run_at_once(root, *options):
    commands = [[*STC, "run", "--project", root, *map(str, extra)] for extra in options]
    runs = [
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) for command in commands
    ]
    outputs = [process.communicate(timeout=TIMEOUT_S)[0] for process in runs]
    assert [process.returncode for process in runs] == [0] * len(runs), outputs


@pytest.mark.slow
def test_two_first_runs_at_once(built_town, unbuilt_town):
    run_at_once(unbuilt_town, [], [])
    assert stale(unbuilt_town) == set()
    assert_mends(unbuilt_town, built_town)


@pytest.mark.slow
def test_every_day_at_once(built_town, unbuilt_town):
    run_at_once(unbuilt_town, *(["--from", day, "--to", day] for day in (WEDNESDAY, TUESDAY, MONDAY)))
    assert_mends(unbuilt_town, built_town)


@pytest.mark.slow
@pytest.mark.parametrize("read_only", [True, False])
def test_an_open_duckdb_session_blocks_nothing(town, read_only):
    run(town)
    session = f"""
import duckdb, sys
catalog = duckdb.connect(sys.argv[1], read_only={read_only})
for _ in sys.stdin:
    print(catalog.sql("select count(*) from lag_tables").fetchall()[0][0], flush=True)
"""
    command = [sys.executable, "-c", session, town / "data" / "stc.duckdb"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as analyst:

        def count():
            print(file=analyst.stdin, flush=True)
            return int(analyst.stdout.readline())

        before, catalog = count(), (town / "data" / "stc.duckdb").stat().st_ino
        # Without its folder the table's view changes, so the run has to replace the catalog too.
        rmtree(town / "data" / "lag_tables")
        run(town, "--from", MONDAY, "--to", MONDAY)
        assert (town / "data" / "stc.duckdb").stat().st_ino != catalog
        assert 0 < count() < before


@pytest.mark.slow
def test_a_failing_day_does_not_stop_the_others(town):
    """A packed file that was cut short."""
    packed = trace_file(town, MONDAY).with_name(f"{MONDAY}-more.csv.gz")
    packed.write_bytes(gzip.compress(trace_file(town, MONDAY).read_bytes())[:-2000])
    drop_last_rows(town, WEDNESDAY)
    before = identities(town)

    result = stc("run", "--project", town)

    assert result.code == 1
    assert f"error: {MONDAY}: inputs/traces/{packed.name}" in result.err
    assert result.out.startswith(f"{MONDAY}: failed\n{TUESDAY}: fresh\n{WEDNESDAY}: built")
    assert all(identities(town)[name] == before[name] for name in before if name.endswith(str(MONDAY)))
    monday = status(town)[MONDAY]
    assert monday["state"] == "failed"
    assert packed.name in monday["notes"]

    packed.unlink()
    assert {row["state"] for row in status(town).values()} == {"built"}
