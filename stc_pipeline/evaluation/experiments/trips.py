"""Held-out vehicles' trips, and the times that a table of speeds implies for them."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from stc_pipeline.answers.driving import SpeedTable, drive_on
from stc_pipeline.core.clock import US, DayGrid
from stc_pipeline.core.compiled import Array, non_allocating_kernel
from stc_pipeline.matching.passes import traversals
from stc_pipeline.network.graph import Graph
from stc_pipeline.network.routing.labels import Labels

# Cut by distance: pieces of equal time would all have the same answer.
TRIP_M = 2000.0
SHORTEST_TRIP_M = 500.0
# The same drives are also cut to these lengths. A piece stands for its length if it has this share of it.
TRIP_LENGTHS_M, FULL_SHARE = (1000.0, TRIP_M, 5000.0, 10_000.0), 0.75


@dataclass(frozen=True)
class Trips:
    rows: pl.DataFrame
    """Columns vehicle_id, start_us, distance_m and time_s."""
    start: Array
    """`start[n]:start[n + 1]` are trip n's places in `segment` and `distance_m`."""
    segment: Array
    distance_m: Array

    def only(self, is_kept: Array) -> "Trips":
        count, is_leg = np.diff(self.start), np.repeat(is_kept, np.diff(self.start))
        return Trips(
            self.rows.filter(is_kept),
            np.append(0, count[is_kept].cumsum()),
            self.segment[is_leg],
            self.distance_m[is_leg],
        )


def cut_trips(points: pl.DataFrame, grid: DayGrid, trip_m: float = TRIP_M) -> pl.DataFrame:
    """The rows of matched_points whose steps make up trips, with their `trip` number.

    A trip runs from one record to another without a break, so its time is observed and not interpolated.
    """
    end_us = pl.col("recorded_at").dt.epoch("us")
    steps = points.with_columns(start_us=end_us - (pl.col("step_s") * US).round().cast(pl.Int64))
    steps = steps.filter(pl.col("step_m").is_not_null(), pl.col("start_us") >= grid.start_us)
    is_break = pl.col("start_us").ne_missing(end_us.shift()) | (pl.col("vehicle_id").rle_id().diff() != 0)
    metres = pl.col("step_m").cast(pl.Float64)
    return (
        steps.with_columns(drive=is_break.fill_null(True).cum_sum())
        .with_columns(piece=(metres.cum_sum().over("drive") - metres) // trip_m)
        .with_columns(trip=pl.struct("drive", "piece").rle_id())
        .filter(metres.sum().over("trip") >= (SHORTEST_TRIP_M if trip_m == TRIP_M else FULL_SHARE * trip_m))
        .drop("drive", "piece")
    )


def route_trips(steps: pl.DataFrame, graph: Graph, labels: Labels, most: int, rng: np.random.Generator) -> Trips:
    """Up to `most` of the trips that `cut_trips` found, with the roads they took."""
    numbers = steps["trip"].unique().sort().to_numpy()
    chosen = np.sort(rng.choice(numbers, min(most, len(numbers)), replace=False))
    steps = steps.filter(pl.col("trip").is_in(pl.Series(chosen).implode()))
    rows = steps.group_by("trip", maintain_order=True).agg(
        pl.col("vehicle_id", "start_us").first(),
        distance_m=pl.col("step_m").cast(pl.Float64).sum(),
        time_s=pl.col("step_s").sum(),
    )
    # As vehicles of their own, so that no pass runs on from one trip into the next.
    passes = traversals(graph, labels, steps.with_columns(vehicle_id=pl.col("trip")))
    start = np.append(np.searchsorted(passes["vehicle_id"].to_numpy(), chosen), len(passes))
    return Trips(rows.drop("trip"), start, *(passes[name].to_numpy().copy() for name in ("segment", "distance_m")))


def implied_times(trips: Trips, speeds: Array, grid: DayGrid) -> Array:
    """Seconds to drive each route from its real departure through `speeds` [interval, segment].

    The clock is the drive's own: the real times along the way would give away the answer.
    """
    departure_s = (trips.rows["start_us"].to_numpy() - grid.start_us) / US
    table = SpeedTable(grid.interval_s * np.arange(1.0, len(speeds) + 1), np.ascontiguousarray(speeds, np.float32))
    clock_s = departure_s.copy()
    _drive(trips.start, trips.segment, trips.distance_m, table, clock_s)
    return np.asarray(clock_s - departure_s)


@non_allocating_kernel
def _drive(start: Array, segment: Array, distance_m: Array, table: SpeedTable, clock_s: Array) -> None:
    for trip in range(len(clock_s)):
        row = min(int(clock_s[trip] // table.ends_s[0]), len(table.ends_s) - 1)
        for at in range(start[trip], start[trip + 1]):
            clock_s[trip], row = drive_on(table, segment[at], distance_m[at], clock_s[trip], row)


def best_scaled(implied_s: Array, real_s: Array) -> Array:
    """`implied_s` times the factor that gives the lowest relative error and RMSE."""
    return np.asarray(implied_s * (np.sum(implied_s * real_s) / np.sum(implied_s**2)))
