"""Exactly the right partitions go stale, and every road to the same inputs ends in the same tables."""

import json
import os
from shutil import copytree, rmtree

import duckdb
import pytest

from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.runner import run_step
from stc_pipeline.project import open_project
from stc_pipeline.store.catalog import refresh_catalog
from stc_pipeline.tables.registry import open_pipeline
from tests.projects import (
    DAYS,
    MONDAY,
    TUESDAY,
    WEDNESDAY,
    assert_same_tables,
    build,
    configure,
    drop_last_rows,
    identities,
    partition_files,
    query,
    run,
    stale,
    status,
    stc,
    trace_file,
)


def rewritten(root, before):
    return {name for name, identity in identities(root).items() if before.get(name) != identity}


def test_a_second_run_writes_nothing(town):
    before = identities(town)
    os.utime(trace_file(town, MONDAY))
    assert run(town).out.splitlines() == [f"{day}: fresh" for day in DAYS]
    assert identities(town) == before


@pytest.mark.parametrize(
    ("change", "first_stale", "fresh"),
    [
        ({"method": "stc"}, "completed_speeds", {"interval_speeds", "lag_tables", "correlation_windows"}),
        ({"completion": {"window": 8}}, "lag_tables", {"interval_speeds", "traversals", "completed_speeds"}),
        ({"completion": {"max_upstream_distance": 900}}, "upstream_pairs", {"interval_speeds", "road_segments"}),
        ({"interval_s": 600}, "interval_speeds", {"matched_points", "traversals"}),
        ({"matching": {"max_distance_m": 33}}, "matched_points", {"raw_traces", "road_segments"}),
        ({"timezone": "Australia/Perth"}, "raw_traces", {"road_segments", "upstream_pairs"}),
    ],
)
def test_a_setting_makes_stale_only_what_depends_on_it(town, change, first_stale, fresh):
    configure(town, **change)
    names = {name for name, _ in stale(town)}
    assert {first_stale, "completed_speeds"} - fresh <= names
    assert not names & fresh


def test_settings_that_change_no_result_make_nothing_stale(town):
    configure(town, checks={"min_records": 9}, execution={"threads": 1}, schedule={"delay_minutes": 5})
    assert stale(town) == set()


@pytest.mark.slow
def test_a_changed_network_rebuilds_all_but_the_records(town):
    file, before = town / "inputs" / "network.geojson", identities(town)
    network = json.loads(file.read_text())
    removed = network["features"].pop(0)["properties"]["id"]
    file.write_text(json.dumps(network))

    # The newest day alone: its history still names the road that has gone.
    build(town, [WEDNESDAY])
    build(town)

    kept = identities(town).keys() - rewritten(town, before)
    assert {name.partition("/")[0] for name in kept} == {"calendar", "raw_traces", "rejected_records", "stg_periods"}
    assert query(town, f"select * from completed_speeds where segment_id like '{removed}%'") == []


def test_a_changed_file_rebuilds_its_day_and_those_that_learn_from_it(town):
    before = identities(town)
    drop_last_rows(town, TUESDAY)
    build(town)
    changed = rewritten(town, before)
    assert {f"raw_traces/day={TUESDAY}", f"completed_speeds/day={WEDNESDAY}"} <= changed
    assert f"raw_traces/day={WEDNESDAY}" not in changed
    assert not [name for name in changed if name.endswith(str(MONDAY))]


@pytest.mark.slow
def test_a_changed_file_ends_in_the_tables_of_a_new_project(town, unbuilt_town):
    for root in (town, unbuilt_town):
        drop_last_rows(root, TUESDAY)
        build(root)
    assert_same_tables(town, unbuilt_town)


@pytest.mark.slow
def test_a_file_that_comes_late_ends_in_the_same_tables(built_town, unbuilt_town, tmp_path):
    late = trace_file(unbuilt_town, MONDAY).rename(tmp_path / "late.csv")
    build(unbuilt_town)
    late.rename(trace_file(unbuilt_town, MONDAY))
    assert {day for name, day in stale(unbuilt_town) if name == "completed_speeds"} == set(DAYS)
    build(unbuilt_town)
    assert_same_tables(unbuilt_town, built_town)


def test_a_removed_file_takes_its_measurements_with_it(town):
    trace_file(town, WEDNESDAY).unlink()
    build(town, up_to="completed_speeds")
    counts = "count(speed_kmh) > 0 as has_speeds, count_if(source = 'measured') as measured"
    rows = query(town, f"select {counts} from completed_speeds where day = '{WEDNESDAY}'")
    assert rows == [{"has_speeds": True, "measured": 0}]
    assert query(town, f"select * from raw_traces where day = '{WEDNESDAY}'") == []


def test_tables_outlive_a_trace_folder_that_has_vanished(town):
    before = identities(town)
    rmtree(town / "inputs" / "traces")
    assert stc("run", "--project", town).code == 1
    assert identities(town) == before


@pytest.mark.slow
def test_any_order_of_days_ends_in_the_same_tables(built_town, unbuilt_town):
    build(unbuilt_town, [WEDNESDAY])
    assert "short of history: 3" in run(unbuilt_town, "--from", WEDNESDAY, "--to", WEDNESDAY).err
    build(unbuilt_town, [MONDAY])
    build(unbuilt_town, [TUESDAY])
    assert [row["state"] for day, row in status(unbuilt_town).items() if day] == ["built", "built", "stale"]
    build(unbuilt_town)
    assert_same_tables(unbuilt_town, built_town)


@pytest.mark.parametrize("table", ["road_segments", f"traversals/day={MONDAY}"])
def test_a_damaged_partition_is_built_again(built_town, town, table):
    partition_files(town)[table].write_bytes(b"PAR1 and then nothing")
    refused = stc("sql", "--project", town, f"select * from {table.partition('/')[0]}")
    assert (refused.code, "stc run" in refused.err) == (1, True)
    # A run does this before it builds, and must not be stopped by the damage.
    refresh_catalog(open_project(town).store)
    build(town)
    assert_same_tables(town, built_town)


def test_a_moved_project_is_fresh_and_its_catalog_follows(built_town, tmp_path):
    first = copytree(built_town, tmp_path / "here")
    run(first)
    before, moved = identities(first), first.rename(tmp_path / "there")

    run(moved)

    assert identities(moved) == before
    with duckdb.connect(moved / "data" / "stc.duckdb", read_only=True) as catalog:
        assert catalog.sql("select count(distinct day) from completed_speeds").fetchall() == [(len(DAYS),)]


@pytest.mark.parametrize("command", [["run"], ["status"], ["ui"], ["sql", "select 1"]])
def test_a_store_of_a_newer_format_is_refused(town, command):
    (town / "data" / "format.json").write_text('{"format_version": 99}')
    drop_last_rows(town, MONDAY)
    before = identities(town)
    result = stc(*command, "--project", town)
    assert result.code == 1
    assert "format version 99" in result.err
    assert "Upgrade" in result.err
    assert identities(town) == before


@pytest.mark.slow
def test_a_model_over_all_days_goes_on_when_a_rival_run_has_got_ahead_of_it(town, built_town):
    """The rival has built a day and then stg_days, which free_flow_speeds reads."""
    drop_last_rows(town, WEDNESDAY)
    pipeline = open_pipeline(open_project(town))
    for step in pipeline.steps:
        if step.is_daily or step.name == "stg_days":
            run_step(pipeline, step, WEDNESDAY if step.is_daily else None)
    assert run_step(pipeline, pipeline.step_of["typical_speeds"], None).was_built

    trace_file(town, WEDNESDAY).write_bytes(trace_file(built_town, WEDNESDAY).read_bytes())
    build(town)
    assert_same_tables(town, built_town)


def test_a_step_refuses_an_input_that_was_built_with_other_settings(town):
    configure(town, matching={"gps_noise_m": 3})
    pipeline = open_pipeline(open_project(town))
    with pytest.raises(StcError, match=r"needs matched_points for .*, which is stale \(setting matching"):
        run_step(pipeline, pipeline.step_of["traversals"], MONDAY)
