"""Interval speeds as the paper measures them."""

from collections.abc import Iterable

import polars as pl

from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import ordered_map
from stc_pipeline.measure.sums import (
    INTERVAL_BITS,
    SEGMENT_BITS,
    add_up,
    from_fixed_point,
    interval_of,
    pack,
    sum_by_key,
    to_fixed_point,
    unpack,
)
from stc_pipeline.network.graph import KMH_PER_MS

COLUMNS = ["vehicle_id", "first_vehicle_id", "recorded_at", "segment_id", "status", "speed_kmh", "step_m", "step_s"]
CELL = {"segment": SEGMENT_BITS, "interval": INTERVAL_BITS}


def interval_speeds(chunks: Iterable[pl.DataFrame], grid: DayGrid, min_records: int, threads: int = 0) -> pl.DataFrame:
    """Each record gives its instant speed and its mean speed since the vehicle's last record; all count equally.

    `chunks` are rows of matched_points that split no vehicle; there must be at least one, which may be empty.
    """
    visits: list[pl.DataFrame] = []
    cells = add_up(ordered_map(lambda points: _sums(points, grid, visits), chunks, threads))
    # The ids of one vehicle may lie in different chunks, each of which has counted it.
    if len(shared := pl.concat(visits)):
        repeats = shared.group_by("key").agg(n=pl.len() - pl.col("first_vehicle_id").n_unique())
        cells = cells.join(repeats, on="key", how="left", maintain_order="left")
        cells = cells.with_columns(pl.col("n_vehicles") - pl.col("n").fill_null(0))
    return cells.select(
        *unpack(CELL),
        pl.col("n_records", "n_vehicles").cast(pl.UInt32),
        speed_kmh=from_fixed_point("total") / pl.col("n_speeds"),
        is_covered=pl.col("n_records") >= min_records,
    )


def _sums(points: pl.DataFrame, grid: DayGrid, visits: list[pl.DataFrame]) -> pl.DataFrame:
    """Also adds to `visits` a row for each cell and id of a vehicle that has several."""
    instant, between = pl.col("speed_kmh").cast(pl.Float64), pl.col("step_m") / pl.col("step_s") * KMH_PER_MS
    rows = (
        points.lazy()
        .select(
            "segment",
            "status",
            first_vehicle_id=pl.coalesce("^first_vehicle_id$", pl.lit(None, pl.String)),
            vehicle=pl.col("vehicle_id").rle_id(),
            interval=interval_of(pl.col("recorded_at").dt.epoch("us"), grid),
            total=to_fixed_point(instant.fill_null(0) + between.fill_null(0)),
            n_speeds=instant.is_not_null().cast(pl.Int32) + between.is_not_null().cast(pl.Int32),
        )
        .filter(pl.col("status") == "matched", pl.col("n_speeds") > 0)
        .select(pack(CELL), "vehicle", "first_vehicle_id", "total", "n_speeds")
        .collect()
    )
    visits.append(rows.select("key", "vehicle", "first_vehicle_id").drop_nulls().unique())
    # Rows come by vehicle, so a stable sort puts a vehicle's records in a cell next to each other.
    rows = rows.drop("first_vehicle_id").sort("key", maintain_order=True)
    is_new = pl.any_horizontal(pl.col(name).ne_missing(pl.col(name).shift()) for name in ("key", "vehicle"))
    return sum_by_key(rows.select("key", "total", "n_speeds", n_records=1, n_vehicles=is_new), are_sorted=True)
