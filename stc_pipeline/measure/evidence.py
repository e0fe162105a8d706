"""The sums behind probe_evidence: reported speeds and passes, by cell and by fold of the fleet."""

import zlib
from collections.abc import Iterable
from itertools import chain

import polars as pl

from stc_pipeline.clock import US, DayGrid
from stc_pipeline.measure.sums import add_up, exact, inexact, interval_of
from stc_pipeline.network.graph import KMH_PER_MS
from stc_pipeline.stc.evidence import N_FOLDS

POINT_COLUMNS = ["vehicle_id", "recorded_at", "segment_id", "status", "speed_kmh", "step_s"]
KEYS = ["interval", "segment", "fold", "delay_intervals"]
REPORT_SUMS = ["n_reports", "report_time_s", "report_distance_m"]
PASS_SUMS = ["n_passes", "pass_time_s", "pass_distance_m"]
# A report stands for the time since the one before it, so feeds that report by distance do not favour the fast.
LONGEST_REPORT_S = 60.0
FIRST_REPORT_S = 10.0


def fleet_fold(vehicle_ids: pl.Series) -> pl.Series:
    """By a hash that is the same on every machine and in every release."""
    runs = vehicle_ids.rle().struct.field("value")
    folds = pl.Series([zlib.crc32(name.encode()) % N_FOLDS for name in runs], dtype=pl.Int8)
    return folds.gather(vehicle_ids.rle_id())


def probe_evidence(points: Iterable[pl.DataFrame], passes: Iterable[pl.DataFrame], grid: DayGrid) -> pl.DataFrame:
    """From chunks of matched_points and of traversals; there must be at least one chunk, which may be empty."""
    parts = chain((_reports(chunk, grid) for chunk in points), (_passes(chunk, grid) for chunk in passes))
    return add_up(parts, KEYS).with_columns(inexact(*REPORT_SUMS, *PASS_SUMS).cast(pl.Float32))


def _sum_by_cell(rows: pl.LazyFrame, sums: dict[str, pl.Expr]) -> pl.DataFrame:
    columns = [sums.get(name, pl.lit(0, pl.Int64)).alias(name) for name in REPORT_SUMS + PASS_SUMS]
    return rows.select(*KEYS, *columns).group_by(KEYS).sum().collect()


def _reports(points: pl.DataFrame, grid: DayGrid) -> pl.DataFrame:
    seconds = pl.col("step_s").fill_null(FIRST_REPORT_S).clip(upper_bound=LONGEST_REPORT_S)
    rows = (
        points.with_columns(fold=fleet_fold(points["vehicle_id"]), vehicle=pl.col("vehicle_id").rle_id())
        .lazy()
        .filter(pl.col("status") == "matched", pl.col("speed_kmh").is_not_null())
        .with_columns(interval=interval_of(pl.col("recorded_at").dt.epoch("us"), grid), delay_intervals=pl.lit(0))
    )
    is_new = pl.any_horizontal(pl.col(c).ne_missing(pl.col(c).shift()) for c in ("vehicle", "segment", "interval"))
    metres = seconds * pl.col("speed_kmh") / KMH_PER_MS
    values = (is_new.cast(pl.Float64), seconds, metres)
    return _sum_by_cell(rows, dict(zip(REPORT_SUMS, map(exact, values), strict=True)))


def _passes(passes: pl.DataFrame, grid: DayGrid) -> pl.DataFrame:
    entered, left, known = (pl.col(name).dt.epoch("us") for name in ("entered_at", "left_at", "known_at"))
    opens = pl.col("interval").cast(pl.Int64) * grid.interval_us + grid.start_us
    inside = pl.min_horizontal(left, opens + grid.interval_us) - pl.max_horizontal(entered, opens)
    share = inside / (left - entered)
    rows = (
        passes.with_columns(fold=fleet_fold(passes["vehicle_id"]))
        .drop("vehicle_id")
        .lazy()
        .filter(left > grid.start_us)
        .with_columns(
            interval=pl.int_ranges(
                interval_of(entered, grid).clip(lower_bound=0), interval_of(left - 1, grid) + 1, dtype=pl.Int32
            )
        )
        .explode("interval")
        .with_columns(delay_intervals=interval_of(known, grid) - pl.col("interval"))
    )
    values = (share, inside / US, share * pl.col("distance_m"))
    return _sum_by_cell(rows, dict(zip(PASS_SUMS, map(exact, values), strict=True)))
