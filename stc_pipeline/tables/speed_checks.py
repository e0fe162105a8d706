"""Checks on completed_speeds and predicted_speeds."""

from collections.abc import Iterator
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from stc_pipeline.core.compiled import Array
from stc_pipeline.engine.pipeline import Check, Pipeline, Verdict
from stc_pipeline.store.partitions import ROW_GROUP_ROWS
from stc_pipeline.tables.checks import record_of
from stc_pipeline.tables.stored import load_network


def _cells_with_speeds(file: Path, ids: pa.Array, starts_us: pa.Array) -> Iterator[Array]:
    """Cells of the grid by number, leaving out rows that are none of them. Each id is looked up once a batch."""
    with pq.ParquetFile(file, read_dictionary=["segment_id"]) as parquet:
        for batch in parquet.iter_batches(ROW_GROUP_ROWS, columns=["segment_id", "interval_start", "speed_kmh"]):
            names, instants, speeds = batch.columns
            segment = pc.index_in(names.dictionary, ids).take(names.indices)
            interval = pc.index_in(instants.view(pa.int64()), starts_us)
            cell = pc.add(pc.multiply(interval, len(ids)), segment)
            yield cell.filter(pc.is_finite(speeds)).drop_null().to_numpy()


def complete_grid(table: str, pipeline: Pipeline, day: date | None) -> Verdict:
    assert day is not None
    rows, starts_us = record_of(pipeline, table, day).rows, pa.array(pipeline.project.grid(day).starts_us())
    ids = load_network(pipeline.store).roads.ids.to_arrow().cast(pa.string())
    seen = np.zeros(len(starts_us) * len(ids), bool)
    for cells in _cells_with_speeds(pipeline.store.path(table, day), ids, starts_us):
        seen[cells] = True
    filled = int(np.count_nonzero(seen))
    message = f"{filled:,} of {seen.size:,} cells have a speed; {rows - filled:,} rows are duplicates or strays"
    return Verdict(filled == seen.size == rows, message)


def plausible_speeds(table: str, pipeline: Pipeline, day: date | None) -> Verdict:
    record_of(pipeline, table, day)
    limits, speed = pipeline.project.settings.checks, pl.col("speed_kmh")
    summary = pipeline.store.read(table, day, ["speed_kmh"]).select(
        low=speed.min(), mid=speed.median(), high=speed.max()
    )
    low, middle, high = summary.fill_null(float("nan")).row(0)
    passed = low >= 0 and high <= limits.max_speed_kmh and middle >= limits.min_median_speed_kmh
    return Verdict(passed, f"speeds run from {low:.1f} to {high:.1f} km/h, with a median of {middle:.1f}")


SPEEDS = tuple(
    Check(table, check.__name__, description, partial(check, table))
    for table in ("completed_speeds", "predicted_speeds")
    for check, description in (
        (complete_grid, "Every segment has exactly one speed in every interval."),
        (plausible_speeds, "Speeds are within what traffic can do."),
    )
)
