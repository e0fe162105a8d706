"""Interval speeds as the paper measures them."""

from collections.abc import Iterable

import polars as pl

from stc_pipeline.clock import DayGrid
from stc_pipeline.measure.sums import add_up, exact, inexact, interval_of
from stc_pipeline.network.graph import KMH_PER_MS

COLUMNS = ["vehicle_id", "recorded_at", "segment_id", "status", "speed_kmh", "step_m", "step_s"]
CELL = ["segment", "interval"]


def interval_speeds(chunks: Iterable[pl.DataFrame], grid: DayGrid, min_records: int) -> pl.DataFrame:
    """Each record gives its instant speed and its mean speed since the vehicle's last record; all count equally.

    `chunks` are rows of matched_points that split no vehicle; there must be at least one, which may be empty.
    """
    cells = add_up((_sums(points, grid) for points in chunks), CELL)
    return cells.select(
        *CELL,
        "n_records",
        "n_vehicles",
        speed_kmh=inexact("total") / pl.col("n_speeds"),
        is_covered=pl.col("n_records") >= min_records,
    )


def _sums(points: pl.DataFrame, grid: DayGrid) -> pl.DataFrame:
    instant, between = pl.col("speed_kmh").cast(pl.Float64), pl.col("step_m") / pl.col("step_s") * KMH_PER_MS
    return (
        points.lazy()
        .select(
            "segment",
            "status",
            vehicle=pl.col("vehicle_id").rle_id(),
            interval=interval_of(pl.col("recorded_at").dt.epoch("us"), grid),
            total=exact(instant.fill_null(0) + between.fill_null(0)),
            n_speeds=instant.is_not_null().cast(pl.Int32) + between.is_not_null().cast(pl.Int32),
        )
        .filter(pl.col("status") == "matched", pl.col("n_speeds") > 0)
        .group_by(CELL)
        .agg(pl.col("total", "n_speeds").sum(), n_records=pl.len(), n_vehicles=pl.col("vehicle").n_unique())
        .collect()
    )
