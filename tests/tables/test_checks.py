"""Each check goes red on the fault it is there for."""

import polars as pl
import pytest

from stc_pipeline.project import open_project
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables.registry import open_pipeline
from tests.projects import DAYS, WEDNESDAY, build, configure, export_again, run, status, trace_file

SECOND = pl.duration(seconds=1)


def red(root, day=WEDNESDAY):
    pipeline = open_pipeline(open_project(root))
    checks = [check for step in pipeline.steps if step.name in TABLES for check in step.checks]
    return {check.name for check in checks if not check.run(pipeline, day).passed}


def change_feed(root, change):
    file = trace_file(root, WEDNESDAY)
    change(pl.read_csv(file, infer_schema=False)).write_csv(export_again(file))


def change_table(root, table, change):
    store = open_project(root).store
    built, rows = store.read_record(table, WEDNESDAY), store.read(table, WEDNESDAY)
    with store.writer(table, WEDNESDAY, built.inputs) as out:
        out.write(change(rows))
        out.stats.update(built.stats)


def test_a_healthy_feed_is_green(built_town):
    assert [red(built_town, day) for day in DAYS] == [set()] * len(DAYS)


def test_a_feed_that_goes_silent_is_red(town):
    change_feed(town, lambda rows: rows.clear())
    build(town, models=False)
    assert {"enough_records", "coverage"} <= red(town)


def test_a_feed_that_thins_out_is_red(town):
    change_feed(town, lambda rows: rows.head(400))
    build(town, models=False)
    assert "enough_records" in red(town)


def test_a_feed_of_mostly_bad_rows_is_red(town):
    is_spoilt = pl.int_range(pl.len()) % 2 == 1
    change_feed(town, lambda rows: rows.with_columns(lon=pl.when(~is_spoilt).then("lon")))
    build(town, models=False)
    assert "rejected_share" in red(town)
    assert "records_balance" not in red(town)


@pytest.mark.slow
def test_a_feed_that_moves_off_the_map_is_red_in_dagster_and_warns(town):
    from stc_pipeline.hosting.instance import open_instance

    change_feed(town, lambda rows: rows.with_columns(pl.col("lon").cast(float) + 0.1))

    result = run(town)

    assert f"warning: {WEDNESDAY}: check matched_share on matched_points failed" in result.err
    assert "check matched_share failed" in status(town)[WEDNESDAY]["notes"]
    with open_instance(open_project(town)) as instance:
        (last, *_) = (run for run in instance.get_runs() if run.tags.get("dagster/partition") == str(WEDNESDAY))
        events = [entry.dagster_event for entry in instance.all_logs(last.run_id) if entry.dagster_event]
    checks = [event.event_specific_data for event in events if event.event_type_value == "ASSET_CHECK_EVALUATION"]
    failed = {check.check_name: check.severity.value for check in checks if not check.passed}
    assert failed == {"matched_share": "ERROR", "coverage": "ERROR"}


@pytest.mark.parametrize(
    ("table", "change", "check"),
    [
        ("raw_traces", lambda rows: rows[1:], "records_balance"),
        ("completed_speeds", lambda rows: rows[1:], "complete_grid"),
        ("completed_speeds", lambda rows: pl.concat([rows[1:], rows[-1:]]), "complete_grid"),
        ("predicted_speeds", lambda rows: pl.concat([rows, rows[-1:]]), "complete_grid"),
        ("predicted_speeds", lambda rows: rows.with_columns(pl.col("speed_kmh").shift()), "complete_grid"),
        (
            "completed_speeds",
            lambda rows: pl.concat([rows[:9].with_columns(pl.col("segment_id") + "x"), rows[9:]]),
            "complete_grid",
        ),
        ("completed_speeds", lambda rows: rows.with_columns(pl.col("interval_start") + SECOND), "complete_grid"),
        ("completed_speeds", lambda rows: rows.with_columns(pl.col("speed_kmh") * 10), "plausible_speeds"),
        ("predicted_speeds", lambda rows: rows.with_columns(pl.col("speed_kmh") / 100), "plausible_speeds"),
    ],
)
def test_a_spoilt_table_is_red(town, table, change, check):
    change_table(town, table, change)
    assert red(town) == {check}


@pytest.mark.parametrize(
    ("threshold", "value", "check"),
    [
        ("min_records", 10**6, "enough_records"),
        ("max_rejected_share", 0, "rejected_share"),
        ("min_matched_share", 1, "matched_share"),
        ("min_covered_share", 0.9, "coverage"),
        ("max_speed_kmh", 20, "plausible_speeds"),
    ],
)
def test_thresholds_come_from_the_settings(town, threshold, value, check):
    configure(town, checks={threshold: value})
    assert red(town) == {check}
