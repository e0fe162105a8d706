"""The sums behind probe_evidence: reported speeds and passes, by cell and by fold of the fleet."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US, DayGrid
from stc_pipeline.core.compiled import Array, ordered_map
from stc_pipeline.matching.parking import distinct
from stc_pipeline.matching.samples import vehicle_hashes
from stc_pipeline.measure.sums import (
    INTERVAL_BITS,
    SEGMENT_BITS,
    add_up_by_range,
    from_fixed_point,
    interval_of,
    pack,
    sum_by_key,
    to_fixed_point,
    unpack,
)
from stc_pipeline.measure.trackers import ends_by_clock
from stc_pipeline.network.graph import KMH_PER_MS
from stc_pipeline.stc.fleet.constants import N_FOLDS

POINT_COLUMNS = ["vehicle_id", "recorded_at", "segment_id", "offset_m", "status", "speed_kmh", "step_m", "step_s"]
KEYS = {"segment": SEGMENT_BITS, "interval": INTERVAL_BITS, "fold": 4, "delay_intervals": INTERVAL_BITS}
REPORT_SUMS = ["n_reports", "report_time_s", "report_distance_m"]
PASS_SUMS = ["n_passes", "pass_time_s", "pass_distance_m", "pass_weight", "live_time_s", "n_vehicles"]
# A report stands for the time since the one before it, but says little of more than this.
LONGEST_REPORT_S = 15.0
FIRST_REPORT_S = 10.0
AT_END_M = 0.01
# Passes count in full up to this time between a vehicle's records, and in inverse proportion beyond it. Going by each
# step's own time would favour the fast passes of a tracker that reports by distance.
TRUSTED_PERIOD_S = 90.0
# A pass is divided among its intervals in whole parts of a metre or second. Later steps move the division, and
# rounding must not carry a trace of them into a forecast.
PARTS = 64
# Times are kept to this part of a second, which a sum holds exactly. More digits would only fill the disk.
TIME_PARTS = 64


def fleet_fold(vehicle_ids: pl.Series) -> pl.Series:
    return pl.Series((vehicle_hashes(vehicle_ids) % N_FOLDS).astype(np.int8))


def between_junctions(points: pl.DataFrame, length_m: Array) -> pl.DataFrame:
    """Blank the reported speed of a record at or past its segment's end: it may be turning, or on the next road."""
    length = pl.Series(length_m, dtype=pl.Float32).gather(points["segment"])
    is_inside = pl.col("offset_m").is_between(AT_END_M, length - AT_END_M)
    return points.with_columns(speed_kmh=pl.when(is_inside).then("speed_kmh"))


def probe_evidence(
    points: Iterable[pl.DataFrame],
    passes: Iterable[pl.DataFrame],
    grid: DayGrid,
    threads: int = 0,
) -> pl.DataFrame:
    """From chunks of matched_points and of traversals. A pass may have a `factor` on its time, and a `weight`."""
    return next(evidence_by_range(points, passes, grid, threads))


def evidence_by_range(
    points: Iterable[pl.DataFrame],
    passes: Iterable[pl.DataFrame],
    grid: DayGrid,
    threads: int = 0,
    cuts: Sequence[int] = (),
    folders: Sequence[Path | None] = (None, None),
) -> Iterator[pl.DataFrame]:
    """`probe_evidence` for the segments between each two cuts in turn. Two folders hold what has to wait."""
    keys = [segment << sum(KEYS.values()) - SEGMENT_BITS for segment in cuts]
    reports = ordered_map(lambda chunk: _reports(chunk, grid), points, threads)
    drives = ordered_map(lambda chunk: _passes(chunk, grid), passes, threads)
    totals = _totals(reports, REPORT_SUMS, keys, folders[0]), _totals(drives, PASS_SUMS, keys, folders[1])
    return map(_side_by_side, *totals)


def _side_by_side(reported: pl.DataFrame, passed: pl.DataFrame) -> pl.DataFrame:
    keys = distinct(np.concatenate([reported["key"].to_numpy(), passed["key"].to_numpy()]))
    sums = pl.DataFrame({"key": keys}).select(unpack(KEYS)).cast({"fold": pl.Int8})
    for part in (reported, passed):
        rows = np.searchsorted(keys, part["key"].to_numpy())
        for column in part.drop("key"):
            values = np.zeros(len(keys), np.float32)
            values[rows] = column.to_numpy()
            sums = sums.with_columns(pl.Series(column.name, values))
    return sums


def revealed(rows: pl.DataFrame) -> pl.DataFrame:
    """Evidence as it became known: each pass whole, in the interval that revealed it, with the time it had then."""
    keys = {name: bits for name, bits in KEYS.items() if name != "delay_intervals"}
    rows = rows.with_columns(
        interval=pl.col("interval") + pl.col("delay_intervals"),
        pass_time_s="live_time_s",
        n_vehicles="pass_weight",  # how a pass is divided among intervals is not known yet
    ).filter(pl.col("interval") >= 0)
    names = [name for name in (*REPORT_SUMS, *PASS_SUMS) if name != "live_time_s"]
    sums = sum_by_key(
        rows.select(pack(keys), *(to_fixed_point(pl.col(name).cast(pl.Float64)) for name in names)), are_sorted=True
    )
    # The shares of a pass add up to 1, but for a rounding that depends on later steps.
    return sums.select(*unpack(keys), from_fixed_point(*names).round(3).cast(pl.Float32))


def no_evidence() -> pl.DataFrame:
    return pl.DataFrame(schema=dict.fromkeys(KEYS, pl.Int32) | dict.fromkeys([*REPORT_SUMS, *PASS_SUMS], pl.Float32))


def _totals(
    parts: Iterable[pl.DataFrame], names: list[str], cuts: list[int], folder: Path | None
) -> Iterator[pl.DataFrame]:
    none = pl.DataFrame(schema=dict.fromkeys(["key", *names], pl.Int64))
    for sums in add_up_by_range(chain([none], parts), cuts, folder):
        yield sums.with_columns(from_fixed_point(*names).cast(pl.Float32))


def _sum_by_cell(rows: pl.LazyFrame, sums: dict[str, pl.Expr]) -> pl.DataFrame:
    return sum_by_key(rows.select(pack(KEYS), **sums).collect())


def _is_fair_sample(points: pl.DataFrame) -> pl.Series:
    """A speed reported at a turn or a stop says nothing of the road. A vehicle without any step cannot be judged."""
    has_step, vehicle = points["step_s"].is_not_null().to_numpy(), points["vehicle"].to_numpy()
    seconds, metres = (points[name].to_numpy()[has_step] for name in ("step_s", "step_m"))
    is_fair = ~np.isin(vehicle, vehicle[has_step], kind="table")
    is_fair[has_step] = ends_by_clock(vehicle[has_step], seconds, metres)
    return pl.Series(is_fair)


def _reports(points: pl.DataFrame, grid: DayGrid) -> pl.DataFrame:
    if points["speed_kmh"].count() == 0:
        points = points.clear()
    seconds = pl.col("step_s").fill_null(FIRST_REPORT_S).clip(upper_bound=LONGEST_REPORT_S) * pl.col("is_fair")
    points = points.with_columns(fold=fleet_fold(points["vehicle_id"]), vehicle=pl.col("vehicle_id").rle_id())
    rows = (
        points.with_columns(is_fair=_is_fair_sample(points))
        .lazy()
        .filter(pl.col("status") == "matched", pl.col("speed_kmh").is_not_null())
        .with_columns(interval=interval_of(pl.col("recorded_at").dt.epoch("us"), grid), delay_intervals=pl.lit(0))
    )
    is_new = pl.any_horizontal(pl.col(c).ne_missing(pl.col(c).shift()) for c in ("vehicle", "segment", "interval"))
    metres = seconds * pl.col("speed_kmh") / KMH_PER_MS
    values = (is_new.cast(pl.Float64), seconds, metres)
    return _sum_by_cell(rows, dict(zip(REPORT_SUMS, map(to_fixed_point, values), strict=True)))


def _passes(passes: pl.DataFrame, grid: DayGrid) -> pl.DataFrame:
    entered, left, known = (pl.col(name).dt.epoch("us") for name in ("entered_at", "left_at", "known_at"))
    closes = (pl.col("interval").cast(pl.Int64) + 1) * grid.interval_us + grid.start_us
    # A step across midnight is stored in the later day, whose first interval takes what it drove before.
    opens = pl.when(pl.col("interval") == 0).then(entered).otherwise(closes - grid.interval_us)
    inside = pl.min_horizontal(left, closes) - pl.max_horizontal(entered, opens)
    share = inside / (left - entered)
    period_s = pl.col("step_s").quantile(0.5, "lower").over(pl.col("vehicle_id").rle_id()).cast(pl.Float64)
    if "live_time_s" not in passes.columns:
        passes = passes.with_columns(live_time_s=(left - entered) / US)
    if "factor" not in passes.columns:
        passes = passes.with_columns(factor=pl.lit(1.0), weight=pl.lit(1.0))
    running = (
        1 - pl.col("dwell_s").cast(pl.Float64) * US / (left - entered) if "dwell_s" in passes.columns else pl.lit(1)
    )
    rows = (
        passes.with_columns(fold=fleet_fold(passes["vehicle_id"]), trust=(TRUSTED_PERIOD_S / period_s).clip(0, 1))
        .with_columns(vehicle=pl.col("vehicle_id").rle_id())
        .drop("vehicle_id")
        .lazy()
        .with_columns(
            interval=pl.int_ranges(
                interval_of(entered, grid).clip(0), interval_of(left - 1, grid).clip(0) + 1, dtype=pl.Int32
            )
        )
        .explode("interval")
        .with_columns(delay_intervals=interval_of(known, grid) - pl.col("interval"))
    )

    def part_of(name: str) -> pl.Expr:
        before, through = (
            (pl.col(name) * PARTS * ((end - entered) / (left - entered)).clip(0, 1)).round() for end in (opens, closes)
        )
        return (through - before) / PARTS

    is_first = pack({"vehicle": 0, "interval": INTERVAL_BITS, "segment": SEGMENT_BITS}).is_first_distinct()
    values = (
        share,
        (inside / US * running.clip(0) * pl.col("factor") * TIME_PARTS).round() / TIME_PARTS,
        part_of("distance_m"),
        share * pl.col("trust") * pl.col("weight"),
        part_of("live_time_s") * pl.col("factor"),
        is_first * (pl.col("weight") == 1).cast(pl.Float64),
    )
    return _sum_by_cell(rows, dict(zip(PASS_SUMS, map(to_fixed_point, values), strict=True)))
