"""A real Dask scheduler and two workers, each a process of its own."""

import sys
from contextlib import ExitStack
from shutil import copytree, rmtree
from types import SimpleNamespace

import dagster as dg
import pytest

from stc_pipeline.hosting.instance import dagster_home, open_instance
from stc_pipeline.project import open_project
from tests.projects import STC, WEDNESDAY, assert_same_tables, configure, in_every_process, partition_files, stale, stc
from tests.servers import (
    PATIENCE_S,
    finished_runs,
    free_port,
    is_listening,
    kill_tree,
    postgres,
    served,
    started,
    wait_for,
)

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow
DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
CUT_FINELY = """
from stc_pipeline.matching import match
from stc_pipeline.stages import blocks, passes

match.PIECE_ROWS, passes.GROUP_ROWS = 500, 1500
blocks.GROUP_SEGMENTS, blocks.BLOCK_CELLS = 30, 1
"""


@pytest.fixture
def scheduler(tmp_path):
    port = free_port()
    with started([*DASK, "scheduler", *LOOPBACK, "--port", port], tmp_path / "scheduler.log") as process:
        wait_for(lambda: is_listening(port), "the scheduler", process)
        yield f"tcp://127.0.0.1:{port}"


@pytest.fixture
def cluster(scheduler, tmp_path):
    """The workers start in another folder, and are told nothing about the project."""
    command = [*DASK, "worker", scheduler, *LOOPBACK, "--nthreads", 1, "--no-nanny", "--memory-limit", 0]
    with ExitStack() as stack:
        workers = {
            name: stack.enter_context(started([*command, "--name", name], tmp_path / f"{name}.log", cwd=tmp_path))
            for name in ("one", "two")
        }
        client = stack.enter_context(distributed.Client(scheduler, timeout=PATIENCE_S, set_as_default=False))
        wait_for(lambda: len(client.nthreads()) == 2, "both workers", *workers.values())
        yield SimpleNamespace(address=scheduler, client=client, workers=workers)


@pytest.fixture
def history_url(tmp_path):
    with postgres(tmp_path / "postgres.log") as url:
        yield url


def test_a_days_regions_and_vehicles_spread_over_the_workers(built_town, town, cluster, tmp_path, monkeypatch):
    """The tiny town is cut as finely as a large one."""

    def rebuild(root):
        for table in ("matched_points", "traversals", "probe_evidence", "completed_speeds"):
            rmtree(root / "data" / table / f"day={WEDNESDAY}")
        assert stc("run", "--project", root).code == 0

    alone = copytree(town, tmp_path / "alone")
    configure(town, execution={"dask_scheduler": cluster.address})
    cluster.client.run(exec, CUT_FINELY, {})
    in_every_process(monkeypatch, tmp_path, CUT_FINELY)
    rebuild(alone)
    rebuild(town)
    assert "help" in cluster.client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert_same_tables(town, alone)


def test_days_run_side_by_side_and_a_killed_worker_loses_nothing(
    built_town, unbuilt_town, history_url, cluster, tmp_path
):
    """With Dagster's history in PostgreSQL, set up as docs/operations.md says."""
    configure(unbuilt_town, execution={"dask_scheduler": cluster.address})
    settings = dagster_home(open_project(unbuilt_town)) / "dagster.yaml"
    settings.write_text(
        settings.read_text().partition("\n")[2] + f"storage:\n  postgres:\n    postgres_url: {history_url}\n"
    )
    names = {address: worker["name"] for address, worker in cluster.client.scheduler_info()["workers"].items()}
    log = tmp_path / "run.log"

    def worker_in_the_middle_of_a_day():
        busy = [address for address, tasks in cluster.client.processing().items() if tasks]
        has_matched = any(name.startswith("matched_points") for name in partition_files(unbuilt_town))
        return len(busy) == 2 and has_matched and names[busy[0]]

    with started([*STC, "run", "--project", unbuilt_town], log) as command:
        kill_tree(cluster.workers[wait_for(worker_in_the_middle_of_a_day, "both workers to be busy", command)])
        assert command.wait(PATIENCE_S) == 0

    assert len(cluster.client.nthreads()) == 1
    assert stale(unbuilt_town) == set()
    assert_same_tables(unbuilt_town, built_town)
    assert "Traceback" not in log.read_text()
    with open_instance(open_project(unbuilt_town)) as instance:
        assert type(instance.run_storage).__name__ == "PostgresRunStorage"
        assert {run.status.value for run in instance.get_runs()} == {"SUCCESS"}
        assert len(instance.get_materialized_partitions(dg.AssetKey("completed_speeds"))) == 3


def test_the_daemons_runs_go_to_the_workers_too(built_town, town, cluster):
    configure(town, execution={"dask_scheduler": cluster.address}, schedule={"settle_s": 0, "last_day": WEDNESDAY})
    rmtree(town / "data" / "completed_speeds" / f"day={WEDNESDAY}")
    port = free_port()
    with served(town, port) as server:
        runs = wait_for(lambda: finished_runs(port, "dagster/sensor_name", "rebuild_stale_days"), "a run", server)
    assert runs == {str(WEDNESDAY): "SUCCESS"}
    assert sum(cluster.client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    assert_same_tables(town, built_town)


def test_a_failing_day_on_a_worker_gives_one_message(town, cluster):
    configure(town, execution={"dask_scheduler": cluster.address})
    (town / "inputs" / "traces" / "2024-05-08-more.csv").write_text("colour,size\nred,3\n")
    result = stc("run", "--project", town)
    assert result.code == 1
    assert result.err.count("error: 2024-05-08: ") == 1, result.err
    assert "2024-05-08-more.csv" in result.err


def test_a_scheduler_without_workers_is_reported(unbuilt_town, scheduler):
    configure(unbuilt_town, execution={"dask_scheduler": scheduler})
    result = stc("run", "--project", unbuilt_town)
    assert (result.code, "has no workers" in result.err) == (1, True)


def test_a_scheduler_that_has_stopped_is_reported(unbuilt_town, tmp_path):
    port = free_port()
    with started([*DASK, "scheduler", *LOOPBACK, "--port", port], tmp_path / "scheduler.log") as process:
        wait_for(lambda: is_listening(port), "the scheduler", process)
    configure(unbuilt_town, execution={"dask_scheduler": f"tcp://127.0.0.1:{port}"})
    result = stc("run", "--project", unbuilt_town)
    assert (result.code, "no Dask scheduler answers" in result.err) == (1, True)
