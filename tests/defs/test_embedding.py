"""Two projects in a host's code location, from the example in the docs."""

import os
import re
import runpy
import sys
import warnings
from pathlib import Path
from shutil import copytree

import dagster as dg
import pytest

from stc_pipeline.core.errors import StcError
from stc_pipeline.defs import load_definitions
from stc_pipeline.defs.runs import OWNER_TAG
from tests.projects import WEDNESDAY, configure, drop_last_rows, query, stale
from tests.servers import started, wait_for

PAGE = (Path(__file__).parents[2] / "docs/embedding.md").read_text()
EXAMPLE, DAGSTER_YAML = (re.search(rf"```{kind}\n(.*?)```", PAGE, re.S)[1] for kind in ("python", "yaml"))
HOST = """
import pathlib, time

@dg.op
def wait_for_a_sign():
    while not pathlib.Path("sign").exists():
        time.sleep(0.5)

@dg.job
def nightly():
    wait_for_a_sign()

@dg.sensor(job=nightly, default_status=dg.DefaultSensorStatus.RUNNING)
def once():
    return dg.RunRequest(run_key="once")

defs = dg.Definitions.merge(defs, dg.Definitions(jobs=[nightly], sensors=[once], executor=dg.multiprocess_executor))
"""


@pytest.fixture
def host(built_town, tmp_path, monkeypatch):
    for city in ("turin", "milan"):
        configure(copytree(built_town, tmp_path / "projects" / city), schedule={"settle_s": 0, "sensor_interval_s": 5})
    (tmp_path / "host.py").write_text(EXAMPLE + HOST)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def load(host):
    return runpy.run_path(str(host / "host.py"))["defs"]


def asked_for(defs, instance):
    repository = defs.get_repository_def()
    context = dg.build_sensor_context(instance, repository_def=repository)
    requests = repository.get_sensor_def("turin_rebuild_stale_days").evaluate_tick(context).run_requests
    return [request.partition_key for request in requests]


@pytest.mark.slow
def test_the_example_builds_a_day_and_queries_it_without_a_warning(host):
    drop_last_rows(host / "projects/turin", WEDNESDAY)
    with warnings.catch_warnings(record=True) as caught:
        before, defs = list(warnings.filters), load(host)
        assert warnings.filters == before
        dg.Definitions.validate_loadable(defs)
    assert [warning for warning in caught if issubclass(warning.category, dg.PreviewWarning | dg.BetaWarning)] == []
    job = defs.resolve_job_def("turin_build_day")
    assert {key.path[0] for key in job.asset_layer.executable_asset_keys} == {"turin"}
    assert (job.executor_def.name, defs.resolve_job_def("nightly").executor_def.name) == ("in_process", "multiprocess")
    assert job.execute_in_process(partition_key=str(WEDNESDAY)).success
    assert stale(host / "projects/turin") == set()

    theirs = defs.resolve_implicit_global_asset_job_def()
    result = theirs.execute_in_process(asset_selection=[dg.AssetKey("slow_roads")], partition_key=str(WEDNESDAY))
    sql = f"select count(distinct segment_id) n from completed_speeds where day = '{WEDNESDAY}' and speed_kmh < 15"
    (made,) = result.asset_materializations_for_node("slow_roads")
    assert made.metadata["slow_roads"].value == query(host / "projects/turin", sql)[0]["n"] > 0


@pytest.mark.parametrize(
    ("job", "selection", "waits"),
    [
        ("nightly", None, False),
        ("milan_build_day", None, False),
        ("__ASSET_JOB", ["milan", "traversals"], False),
        ("__ASSET_JOB", ["turin", "traversals"], True),
    ],
)
def test_the_sensor_waits_for_its_own_tables_and_ends_no_other_run(host, job, selection, waits):
    drop_last_rows(host / "projects/turin", WEDNESDAY)
    dead, keys = {OWNER_TAG: f"{os.uname().nodename}:{os.getpid()}:0"}, selection and {dg.AssetKey(selection)}
    run = dg.DagsterRun(job, status=dg.DagsterRunStatus.STARTED, tags=dead, asset_selection=keys)
    with dg.instance_for_test() as instance:
        instance.add_run(run)
        assert asked_for(load(host), instance) == [str(WEDNESDAY)] * (not waits)
        assert not instance.get_run_by_id(run.run_id).is_finished


def test_the_sensor_frees_the_slot_of_a_killed_run_and_no_other(host):
    dead = {OWNER_TAG: f"{os.uname().nodename}:{os.getpid()}:0"}
    killed, alive = (
        dg.DagsterRun("turin_build_day", status=dg.DagsterRunStatus.STARTED, tags=tags) for tags in (dead, {})
    )
    with dg.instance_for_test() as instance:
        slots = instance.event_log_storage
        slots.set_concurrency_slots("stc", 2)
        for run in (killed, alive):
            instance.add_run(run)
            assert slots.claim_concurrency_slot("stc", run.run_id, "turin_raw_traces").is_claimed
        asked_for(load(host), instance)
        assert slots.get_concurrency_info("stc").active_run_ids == {alive.run_id}


def test_dagster_accepts_the_settings_that_the_page_advises(tmp_path):
    (tmp_path / "dagster.yaml").write_text(DAGSTER_YAML)
    with dg.DagsterInstance.from_config(str(tmp_path)) as instance:
        assert "MONITORING" in instance.get_required_daemon_types()
        assert instance.run_monitoring_settings["free_slots_after_run_end_seconds"] > 0


def test_sources_and_the_window_of_history_are_shown(host):
    specs = {spec.key.to_user_string(): spec for spec in load(host).resolve_all_asset_specs()}
    assert [dep.asset_key.to_user_string() for dep in specs["milan/raw_traces"].deps] == [
        "milan/sources/trace_files",
        "milan/calendar",
    ]
    assert specs["milan/completed_speeds"].metadata["history_days"] == 14


def test_a_prefix_that_cannot_name_a_job_is_refused(built_town):
    with pytest.raises(StcError, match="key_prefix"):
        load_definitions(built_town, key_prefix="san francisco")


@pytest.mark.slow
def test_a_real_daemon_rebuilds_a_day_while_a_hosts_run_is_going(host):
    (home := host / "home").mkdir()
    (home / "dagster.yaml").write_text(config := "telemetry:\n  enabled: false\n")
    command = [Path(sys.executable).with_name("dagster-daemon"), "run", "-f", "host.py"]
    with (
        dg.DagsterInstance.from_config(str(home)) as instance,
        started(command, host / "daemon.log", env=os.environ | {"DAGSTER_HOME": str(home)}) as daemon,
    ):

        def runs(job, status):
            return instance.get_runs(dg.RunsFilter(job_name=job, statuses=[status]))

        wait_for(lambda: runs("nightly", dg.DagsterRunStatus.STARTED), "the host's run", daemon)
        drop_last_rows(host / "projects/turin", WEDNESDAY)
        wait_for(lambda: runs("turin_build_day", dg.DagsterRunStatus.SUCCESS), "our run", daemon)
        assert runs("nightly", dg.DagsterRunStatus.STARTED)
        (host / "sign").touch()
        wait_for(lambda: runs("nightly", dg.DagsterRunStatus.SUCCESS), "the host's run to end", daemon)
    assert stale(host / "projects/turin") == set()
    assert (home / "dagster.yaml").read_text() == config
