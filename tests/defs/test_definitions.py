"""What Dagster is given, and what it keeps."""

import runpy
from datetime import datetime, timedelta
from graphlib import TopologicalSorter
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import dagster as dg
import pytest
import yaml

from stc_pipeline.core.errors import StcError
from stc_pipeline.defs.build import build_definitions
from stc_pipeline.defs.location import served_project
from stc_pipeline.defs.materialise import BACKFILL_TAG, PARTITION_TAG
from stc_pipeline.defs.runs import OWNER_TAG, fail_dead_runs, process_name
from stc_pipeline.hosting import pool
from stc_pipeline.hosting.instance import dagster_home
from stc_pipeline.hosting.worker import QUIET
from stc_pipeline.project import open_project
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.traces.cache.manifest import load_manifest, save_manifest
from tests.fleets import high_street, project_of, straight, traffic, write_roads
from tests.projects import (
    DAYS,
    MONDAY,
    TUESDAY,
    WEDNESDAY,
    configure,
    identities,
    query,
    stale,
    stc,
    tables,
    trace_file,
)


def partition_keys(root):
    return build_definitions(open_project(root)).resolve_job_def("build_day").partitions_def.get_partition_keys()


def materialise(root, table, **options):
    job = build_definitions(open_project(root)).resolve_job_def("build_day")
    selection = [dg.AssetKey(table)]
    return job.execute_in_process(asset_selection=selection, partition_key=str(MONDAY), raise_on_error=False, **options)


def test_the_code_location_describes_every_table(built_town, monkeypatch):
    monkeypatch.setenv("STC_PROJECT", str(built_town))
    defs = runpy.run_module("stc_pipeline.defs.definitions")["defs"]
    dg.Definitions.validate_loadable(defs)
    specs = {spec.key.to_user_string(): spec for spec in defs.resolve_all_asset_specs() if spec.group_name != "sources"}
    assert TABLES.keys() - specs.keys() == {"live_speeds", "live_events", "live_closures"}  # they need [live]
    for name, spec in specs.items():
        columns = spec.metadata["dagster/column_schema"].columns
        assert spec.description
        assert spec.group_name != "default"
        assert all(column.description for column in columns)
        assert [c.name for c in columns] == [row["column_name"] for row in query(built_town, f"describe {name}")]


def test_dagster_home_names_the_project_for_dagster_but_not_for_stc(town, unbuilt_town, monkeypatch):
    monkeypatch.chdir(unbuilt_town)
    assert served_project().root == unbuilt_town
    monkeypatch.setenv("DAGSTER_HOME", str(town / "data" / ".dagster"))
    assert served_project().root == town
    assert open_project().root == unbuilt_town
    monkeypatch.setenv("STC_PROJECT", str(unbuilt_town))
    with pytest.raises(StcError, match="stc ui"):
        served_project()


def test_partitions_end_with_an_archive_and_run_to_today_on_a_live_feed(town):
    assert partition_keys(town) == list(map(str, DAYS))
    today = datetime.now(ZoneInfo("Australia/Brisbane")).date()
    configure(town, traces={"max_span_days": 100_000})
    recent = today - timedelta(days=3)
    trace_file(town, recent).write_text(trace_file(town, MONDAY).read_text().replace(str(MONDAY), str(recent)))
    stale(town)  # parses the new file
    keys = partition_keys(town)
    assert keys[0] == str(MONDAY)
    assert keys[-1] in (str(today), str(today + timedelta(days=1)))  # midnight may have passed just now
    configure(town, schedule={"last_day": WEDNESDAY})
    assert partition_keys(town) == list(map(str, DAYS))


def test_loading_reads_no_trace_and_knows_the_days_that_were_last_seen(unbuilt_town, monkeypatch):
    assert str(MONDAY) not in partition_keys(unbuilt_town)
    assert not (unbuilt_town / "data").exists()
    stale(unbuilt_town)
    monkeypatch.delattr("stc_pipeline.traces.cache.staging.find_sources")
    assert partition_keys(unbuilt_town) == list(map(str, DAYS))


def test_definitions_load_while_the_first_files_are_being_read(unbuilt_town):
    for day in DAYS:  # too few rows to tell the unit of speed, which is settled when all files have been read
        trace_file(unbuilt_town, day).write_text(f"vehicle_id,time,lon,lat,speed\na,{day} 12:00:00,153.0,-27.5,30\n")
    stale(unbuilt_town)
    cache = open_project(unbuilt_town).store.trace_cache
    manifest = load_manifest(cache)
    assert manifest.pooled
    save_manifest(cache, manifest._replace(pooled={}, is_complete=False))
    assert partition_keys(unbuilt_town) == list(map(str, DAYS))


def test_init_reads_enough_files_for_the_partitions_to_span_them(built_town, tmp_path, monkeypatch):
    monkeypatch.setattr("stc_pipeline.traces.cache.staging.SAMPLE_FILES", 2)
    project = open_project(built_town)
    inputs = ("--network", project.network_path, "--traces", built_town / "inputs/traces")
    assert stc("init", tmp_path, *inputs, "--timezone", project.settings.timezone).code == 0
    assert len(load_manifest(open_project(tmp_path).store.trace_cache).entries) == 2
    assert partition_keys(tmp_path) == list(map(str, DAYS))
    assert {day for name, day in stale(tmp_path) if name == "raw_traces"} == set(DAYS)


def test_the_ui_finds_the_days_first_and_starts_even_if_it_cannot(unbuilt_town, monkeypatch):
    shown = []
    monkeypatch.setattr(
        "stc_pipeline.hosting.serve.serve", lambda project, port: shown.append(partition_keys(project.root))
    )
    assert stc("ui", "--project", unbuilt_town).code == 0
    configure(unbuilt_town, traces={"paths": ["no-such-store://fleet/"]})
    assert "no-such-store" in stc("ui", "--project", unbuilt_town).err
    assert shown == [list(map(str, DAYS))] * 2


def test_the_groups_of_the_graph_read_from_left_to_right(built_town):
    specs = {spec.key: spec for spec in build_definitions(open_project(built_town)).resolve_all_asset_specs()}
    groups = TopologicalSorter()
    for spec in specs.values():
        groups.add(spec.group_name, *{specs[dep.asset_key].group_name for dep in spec.deps} - {spec.group_name})
    order = list(groups.static_order())
    assert order.index("speeds") < order.index("staging") < order.index("marts")


def test_a_backfill_can_start_no_daily_table_before_the_others(built_town):
    """Dagster would give those that wait for no table without days a wave of runs to themselves."""
    graph = build_definitions(open_project(built_town)).resolve_asset_graph()
    daily = {node.key for node in graph.asset_nodes if node.is_partitioned}
    first = [graph.get(key) for key in daily if not daily & graph.get(key).parent_keys]
    assert first
    assert all(any(graph.get(parent).is_materializable for parent in node.parent_keys) for node in first)


@pytest.mark.slow
def test_a_forgotten_day_is_placed_on_a_new_map_by_a_run_of_the_whole_job(tmp_path):
    root = project_of(tmp_path, high_street([0, 400, 800]), traffic(straight(800), 30, n=10), models=True)
    assert stc("forget", "--project", root, "--before", TUESDAY).code == 0
    write_roads(root, high_street([0, 200, 800]))
    assert ("completed_speeds", MONDAY) in stale(root)
    job = build_definitions(open_project(root)).resolve_job_def("build_day")
    assert job.execute_in_process(partition_key=str(MONDAY), run_config=QUIET).success
    assert stale(root) == set()


def test_an_asset_refuses_to_run_before_what_it_reads(unbuilt_town):
    stale(unbuilt_town)  # finds the days
    (failure,) = materialise(unbuilt_town, "traversals").get_step_failure_events()
    assert "road_segments, which has not been built" in failure.step_failure_data.user_failure_data.description


@pytest.mark.slow
def test_a_day_of_a_backfill_does_not_overtake_its_history(built_town, unbuilt_town):
    """The last day's run goes first, while the others are still in the queue."""
    stale(unbuilt_town)  # finds the days
    job, backfill = build_definitions(open_project(unbuilt_town)).resolve_job_def("build_day"), {BACKFILL_TAG: "one"}
    with dg.DagsterInstance.ephemeral() as instance:
        for day in (MONDAY, TUESDAY):
            instance.add_run(dg.DagsterRun("build_day", tags={**backfill, PARTITION_TAG: str(day)}))
        job.execute_in_process(instance=instance, partition_key=str(WEDNESDAY), tags=backfill, run_config=QUIET)

    unread = ("network_gaps", "interval_speeds", "lag_tables", "correlation_windows", "completed_speeds")
    assert {name for name, day in stale(unbuilt_town) if day == MONDAY} == {
        *unread,
        "model_layers",
        "closed_segments",
        "congestion_events",
        "corridor_times",
    }
    last = f"completed_speeds/day={WEDNESDAY}"
    assert tables(unbuilt_town)[last].equals(tables(built_town)[last])


@pytest.mark.parametrize("force", [False, True])
def test_a_fresh_partition_is_built_again_only_by_force(town, force):
    before = identities(town)
    assert materialise(town, "traversals", run_config={"ops": {"traversals": {"config": {"force": force}}}}).success
    assert (identities(town) != before) == force


@pytest.mark.parametrize(
    ("cores", "machine_gb", "container", "runs"),
    [(16, 64, "max", 16), (16, 8, "max", 2), (2, 64, "max", 2), (4, 2, "max", 1), (16, 64, 12 * 2**30, 3)],
)
def test_concurrency_suits_cores_and_memory(built_town, tmp_path, monkeypatch, cores, machine_gb, container, runs):
    (tmp_path / "limit").write_text(f"{container}\n")
    monkeypatch.setattr(pool, "CONTAINER_MEMORY", tmp_path / "limit")
    monkeypatch.setattr(pool, "available_cores", lambda: cores)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=machine_gb * 2**30))
    assert pool.concurrent_runs(open_project(built_town)) == runs


@pytest.mark.parametrize(("is_restart", "failed"), [(False, [False, False, False]), (True, [False, True, True])])
def test_a_restart_ends_the_runs_that_nobody_can_vouch_for(is_restart, failed):
    owners = [{OWNER_TAG: process_name()}, {OWNER_TAG: "an-earlier-container:7:0"}, {}]
    runs = [dg.DagsterRun("build_day", status=dg.DagsterRunStatus.STARTED, tags=tags) for tags in owners]
    with dg.DagsterInstance.ephemeral() as instance:
        for run in runs:
            instance.add_run(run)
        fail_dead_runs(instance, is_restart)
        assert [instance.get_run_by_id(run.run_id).is_failure for run in runs] == failed


def test_dagster_yaml_follows_the_settings_until_the_user_takes_it_over(town):
    def limit_after_asking_for(runs):
        configure(town, execution={"concurrent_runs": runs})
        config = yaml.safe_load((dagster_home(open_project(town)) / "dagster.yaml").read_text())
        return config["concurrency"]["runs"]["max_concurrent_runs"]

    assert limit_after_asking_for(7) == 7
    file = town / "data" / ".dagster" / "dagster.yaml"
    file.write_text(file.read_text().partition("\n")[2])
    assert limit_after_asking_for(3) == 7
