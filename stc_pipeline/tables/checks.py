"""Checks on a day's tables. The thresholds are the [checks] section of stc.toml."""

from collections.abc import Iterator
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.engine.step import Check, Verdict
from stc_pipeline.store.partitions import ROW_GROUP_ROWS, BuildRecord
from stc_pipeline.tables.stored import load_network

USUAL_DAYS = 7


def _built(pipeline: Pipeline, table: str, day: date | None) -> BuildRecord:
    if (built := pipeline.store.read_record(table, day)) is None:
        raise StcError(f"{table} has not been built for {day}, so it cannot be checked. Materialise it first.")
    return built


def records_balance(pipeline: Pipeline, day: date | None) -> Verdict:
    accepted, rejected = _built(pipeline, "raw_traces", day), _built(pipeline, "rejected_records", day)
    read = accepted.stats["rows_read"]
    message = f"{read:,} rows read, {accepted.rows:,} accepted, {rejected.rows:,} rejected"
    return Verdict(read == accepted.rows + rejected.rows, message)


def rejected_share(pipeline: Pipeline, day: date | None) -> Verdict:
    share = _built(pipeline, "rejected_records", day).rows / max(
        _built(pipeline, "raw_traces", day).stats["rows_read"], 1
    )
    most = pipeline.project.settings.checks.max_rejected_share
    return Verdict(share <= most, f"{share:.1%} of rows rejected; checks.max_rejected_share is {most:.1%}")


def enough_records(pipeline: Pipeline, day: date | None) -> Verdict:
    assert day is not None
    limits, rows = pipeline.project.settings.checks, _built(pipeline, "raw_traces", day).rows
    before = [count for back in range(1, USUAL_DAYS + 1) if (count := pipeline.staged.rows_read(day - timedelta(back)))]
    fewest = max(limits.min_records, limits.min_share_of_usual_records * median(before or [0]))
    return Verdict(rows >= fewest, f"{rows:,} records; expected at least {fewest:,.0f}")


def _share_at_least(table: str, stat: str, pipeline: Pipeline, day: date | None, advice: str = "") -> Verdict:
    share, least = _built(pipeline, table, day).stats[stat], getattr(pipeline.project.settings.checks, f"min_{stat}")
    message = f"{stat.replace('_', ' ')} is {100 * share:.4g}%; checks.min_{stat} is {100 * least:.4g}%"
    if advice and 0 < share < least:
        message += f". {advice}"
    return Verdict(share >= least, message)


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
    rows, starts_us = _built(pipeline, table, day).rows, pa.array(pipeline.project.grid(day).starts_us())
    ids = load_network(pipeline.store).roads.ids.to_arrow().cast(pa.string())
    seen = np.zeros(len(starts_us) * len(ids), bool)
    for cells in _cells_with_speeds(pipeline.store.path(table, day), ids, starts_us):
        seen[cells] = True
    filled = int(np.count_nonzero(seen))
    message = f"{filled:,} of {seen.size:,} cells have a speed; {rows - filled:,} rows are duplicates or strays"
    return Verdict(filled == seen.size == rows, message)


def plausible_speeds(table: str, pipeline: Pipeline, day: date | None) -> Verdict:
    _built(pipeline, table, day)
    limits, speed = pipeline.project.settings.checks, pl.col("speed_kmh")
    summary = pipeline.store.read(table, day, ["speed_kmh"]).select(
        low=speed.min(), mid=speed.median(), high=speed.max()
    )
    low, middle, high = summary.fill_null(float("nan")).row(0)
    passed = low >= 0 and high <= limits.max_speed_kmh and middle >= limits.min_median_speed_kmh
    return Verdict(passed, f"speeds run from {low:.1f} to {high:.1f} km/h, with a median of {middle:.1f}")


RECORDS = (
    Check("raw_traces", "records_balance", "Rows read equal accepted plus rejected.", records_balance, True),
    Check("raw_traces", "enough_records", "The feed has not gone silent or thin.", enough_records, True),
    Check("rejected_records", "rejected_share", "Few rows are rejected.", rejected_share, True),
)
MATCHING = (
    Check(
        "matched_points",
        "matched_share",
        "Most records lie on the network.",
        partial(_share_at_least, "matched_points", "matched_share"),
        True,
    ),
)
COVERAGE = (
    Check(
        "interval_speeds",
        "coverage",
        "Enough cells are covered.",
        partial(_share_at_least, "interval_speeds", "covered_share", advice="A longer interval_s covers more cells"),
        True,
    ),
)
SPEEDS = tuple(
    Check(table, check.__name__, description, partial(check, table))
    for table in ("completed_speeds", "predicted_speeds")
    for check, description in (
        (complete_grid, "Every segment has exactly one speed in every interval."),
        (plausible_speeds, "Speeds are within what traffic can do."),
    )
)
