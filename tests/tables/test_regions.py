"""Completion by region and block, and the layout of its tables."""

import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest

from stc_pipeline.engine.runner import run_step
from stc_pipeline.project import open_project
from stc_pipeline.stc.plus.fleet.regions import divide
from stc_pipeline.store.grids import read_grid
from stc_pipeline.tables import grid_writer, plus_regions
from stc_pipeline.tables.registry import open_pipeline
from stc_pipeline.tables.stored import load_network
from tests.projects import WEDNESDAY, configure

TABLES = ("completed_speeds", "predicted_speeds", "pair_correlations")


def rebuilt(root):
    pipeline = open_pipeline(open_project(root))
    run_step(pipeline, pipeline.step_of["completed_speeds"], WEDNESDAY, force=True)
    return [rows.sort(rows.columns[:2]) for rows in (pipeline.store.read(table, WEDNESDAY) for table in TABLES)]


@pytest.mark.parametrize("look_ahead", [True, False])
def test_no_speed_depends_on_where_the_borders_run(town, monkeypatch, look_ahead):
    configure(town, completion={"look_ahead": look_ahead})
    whole, sample = rebuilt(town), plus_regions.sample
    monkeypatch.setattr(plus_regions, "sample", lambda network, most: sample(network, 10**6))
    monkeypatch.setattr(plus_regions, "REGION_SEGMENTS", 15)
    network = load_network(open_project(town).store)
    regions = divide(network.region, network.roads.centres, 15)
    assert min(len(region.segments) for region in regions) < len(network.roads) / 2
    for one, other in zip(whole, rebuilt(town), strict=True):
        assert one.shape == other.shape
        # Sums in another order may round the other way.
        assert np.mean(one.to_numpy() == other.to_numpy()) > 0.999


def test_what_a_sample_shares_is_near_what_the_whole_would(town, monkeypatch):
    whole = rebuilt(town)[0]["speed_kmh"]
    monkeypatch.setattr(plus_regions, "REGION_SEGMENTS", 50)
    assert 0 < (rebuilt(town)[0]["speed_kmh"] / whole - 1).abs().mean() < 0.03


def test_small_blocks_hold_the_same_rows_and_can_be_read_in_part(town, monkeypatch):
    whole, project = rebuilt(town), open_project(town)
    for name, value in {"GROUP_SEGMENTS": 16, "GROUP_ROWS": 400, "BLOCK_CELLS": 3500}.items():
        monkeypatch.setattr(grid_writer, name, value)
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
