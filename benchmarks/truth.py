"""A simulated city's true speeds, and scores against them. Only benchmarks read the truth."""

from datetime import date
from pathlib import Path

import polars as pl

CELL = ["segment_id", "interval_start"]
# Below these, a true speed is one vehicle's moment rather than the state of a road.
SHORTEST_M, FEWEST_VEHICLE_SECONDS, FEWEST_VEHICLES = 50, 10, 3
SHORT_PIECE_M = 30


def true_cells(folder: Path, day: date, segments: pl.DataFrame) -> pl.DataFrame:
    """With `truth` and `weight`. A truth that counts vehicles is weighted by their metres, and keeps short pieces."""
    cells = (
        pl.read_parquet(folder / f"speeds-{day}.parquet")
        .rename({"speed_kmh": "truth"})
        .with_columns(pl.col("interval_start").cast(pl.Datetime("us", "UTC")))
        .join(segments.select("segment_id", "length_m"), on="segment_id")
    )
    if "vehicles" in cells.columns:
        weight = pl.col("vehicles") * pl.col("length_m")
        return cells.filter(pl.col("vehicles") >= FEWEST_VEHICLES).with_columns(weight=weight)
    is_scored = (pl.col("vehicle_seconds") >= FEWEST_VEHICLE_SECONDS) & (pl.col("length_m") >= SHORTEST_M)
    return cells.filter(is_scored).with_columns(weight=1.0)


def relative_error(column: str, among: pl.Expr | bool = True) -> pl.Expr:
    weight = pl.col("weight") * among
    return (weight.dot((pl.col(column) - pl.col("truth")) ** 2) / weight.dot(pl.col("truth") ** 2)).sqrt()


def is_jam(column: str) -> pl.Expr:
    """Under half of the segment's own median."""
    return (2 * pl.col(column) < pl.col(column).median().over("segment_id")) & (pl.col("length_m") >= SHORTEST_M)
