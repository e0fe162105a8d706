"""Completion by block, and the layout of its tables."""

import polars as pl
import pyarrow.parquet as pq
import pytest

from stc_pipeline.engine.runner import run_step
from stc_pipeline.project import open_project
from stc_pipeline.store.grids import read_grid
from stc_pipeline.tables.registry import open_pipeline
from tests.projects import WEDNESDAY, assert_same_tables, build

FINE_CUTS = {
    "stages.blocks.GROUP_SEGMENTS": 16,
    "stages.blocks.BLOCK_CELLS": 3500,
    "tables.support.grid_files.GROUP_SEGMENTS": 16,
    "tables.support.grid_files.GROUP_ROWS": 400,
}
TABLES = ("completed_speeds", "predicted_speeds", "pair_correlations")


def rebuilt(root):
    pipeline = open_pipeline(open_project(root))
    run_step(pipeline, pipeline.step_of["completed_speeds"], WEDNESDAY, force=True)
    return [rows.sort(rows.columns[:2]) for rows in (pipeline.store.read(table, WEDNESDAY) for table in TABLES)]


def test_small_blocks_hold_the_same_rows_and_can_be_read_in_part(town, monkeypatch):
    whole, project = rebuilt(town), open_project(town)
    for name, value in FINE_CUTS.items():
        monkeypatch.setattr(f"stc_pipeline.{name}", value)
    assert all(one.equals(other) for one, other in zip(whole, rebuilt(town), strict=True))
    assert pq.read_metadata(project.store.path("completed_speeds", WEDNESDAY)).num_row_groups > 15
    ids = whole[0]["segment_id"].unique().sort().gather([40, 3])
    [found] = read_grid(project.store, project.grid(WEDNESDAY), ids, ["speed_kmh"], range(20, 30))
    assert found.T.tolist() == [whole[0].filter(segment_id=name)["speed_kmh"][20:30].to_list() for name in ids]
    tenths = pl.col("speed_kmh") * 10
    is_sound = ((tenths - tenths.round()).abs() < 1e-3) & pl.col("speed_kmh").is_between(
        "speed_low_kmh", "speed_high_kmh"
    )
    assert whole[0].select(is_sound.all()).item()


@pytest.mark.slow
def test_reading_and_summing_the_evidence_in_parts_changes_nothing(built_town, unbuilt_town, monkeypatch):
    monkeypatch.setattr("stc_pipeline.stages.measure.PASSES_AT_ONCE", 700)
    monkeypatch.setattr("stc_pipeline.engine.stored.PART_ROWS", 300)
    monkeypatch.setattr("stc_pipeline.engine.stored.MOST_HELD_ROWS", 0)
    build(unbuilt_town, models=False)
    assert_same_tables(unbuilt_town, built_town, models=False)
