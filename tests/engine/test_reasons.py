"""A rebuilt partition says why, and history is built by whichever day needs it first."""

import polars as pl
import pytest

from stc_pipeline.engine.attempts import mark_recorded
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.runner import catch_up, run_step
from stc_pipeline.project import open_project
from stc_pipeline.tables.registry import open_pipeline
from tests.projects import DAYS, MONDAY, TUESDAY, WEDNESDAY, configure, drop_last_rows, stale, trace_file


def why(root, table, day=WEDNESDAY):
    pipeline = open_pipeline(open_project(root))
    return run_step(pipeline, pipeline.step_of[table], day).reasons


@pytest.mark.parametrize(
    ("vehicles", "label"), [(2, "inputs/traces/late.csv"), (1, "a file whose name may be personal")]
)
def test_a_file_is_named_unless_it_holds_one_vehicle(town, vehicles, label):
    late = trace_file(town, "late")
    rows = pl.read_csv(trace_file(town, WEDNESDAY), infer_schema=False)[100:110]
    rows = rows.with_columns(vehicle_id=pl.format("late{}", pl.int_range(pl.len()) % vehicles))
    rows.write_csv(late)
    assert why(town, "raw_traces") == [f"{label} was added"]
    assert why(town, "matched_points") == [f"raw_traces of {WEDNESDAY} changed"]
    rows.with_columns(heading=None).write_csv(late)
    assert why(town, "raw_traces") == [f"{label} changed"]
    late.unlink()
    assert why(town, "raw_traces") == [f"{label} was removed"]


def test_a_setting_is_named(town):
    configure(town, interval_s=600)
    assert why(town, "interval_speeds") == ["the setting interval_s changed"]
    configure(town, traces={"speed_unit": "mph"})
    assert why(town, "raw_traces") == ["the setting traces.speed_unit changed"]


def test_history_that_a_later_day_built_is_due_until_its_own_run_has_recorded_it(town):
    drop_last_rows(town, TUESDAY)
    pipeline = open_pipeline(open_project(town))
    raw = pipeline.step_of["raw_traces"]
    catch_up(pipeline, pipeline.step_of["matched_points"], WEDNESDAY, {MONDAY, TUESDAY}, set(pipeline.step_of))
    assert {("raw_traces", TUESDAY), ("matched_points", TUESDAY)} & stale(town) == {("matched_points", TUESDAY)}
    assert raw in Freshness(pipeline, DAYS).due_steps(TUESDAY)

    outcome = run_step(pipeline, raw, TUESDAY, for_dagster=True)
    assert (outcome.was_built, outcome.reasons) == (True, [f"inputs/traces/{TUESDAY}.csv changed"])
    mark_recorded(pipeline, raw, TUESDAY)
    assert not run_step(pipeline, raw, TUESDAY, for_dagster=True).was_built
    assert raw not in Freshness(pipeline, DAYS).due_steps(TUESDAY)
