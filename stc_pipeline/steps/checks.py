"""Checks on a day's tables. The thresholds are the [checks] section of stc.toml."""

from datetime import date, timedelta
from functools import partial
from statistics import median

import polars as pl

from stc_pipeline.errors import StcError
from stc_pipeline.steps.loading import load_network
from stc_pipeline.steps.step import Check, Verdict
from stc_pipeline.steps.work import Work
from stc_pipeline.store.partitions import Build

USUAL_DAYS = 7
BATCH_ROWS = 2_000_000


def _built(work: Work, table: str, day: date | None) -> Build:
    if (built := work.store.build(table, day)) is None:
        raise StcError(f"{table} has not been built for {day}, so it cannot be checked. Materialise it first.")
    return built


def records_balance(work: Work, day: date | None) -> Verdict:
    accepted, rejected = _built(work, "raw_traces", day), _built(work, "rejected_records", day)
    read = accepted.stats["rows_read"]
    message = f"{read:,} rows read, {accepted.rows:,} accepted, {rejected.rows:,} rejected"
    return Verdict(read == accepted.rows + rejected.rows, message)


def rejected_share(work: Work, day: date | None) -> Verdict:
    share = _built(work, "rejected_records", day).rows / max(_built(work, "raw_traces", day).stats["rows_read"], 1)
    most = work.project.settings.checks.max_rejected_share
    return Verdict(share <= most, f"{share:.1%} of rows rejected; checks.max_rejected_share is {most:.1%}")


def enough_records(work: Work, day: date | None) -> Verdict:
    assert day is not None
    limits, rows = work.project.settings.checks, _built(work, "raw_traces", day).rows
    before = [count for back in range(1, USUAL_DAYS + 1) if (count := work.staged.rows_read(day - timedelta(back)))]
    fewest = max(limits.min_records, limits.min_share_of_usual_records * median(before or [0]))
    return Verdict(rows >= fewest, f"{rows:,} records; at least {fewest:,.0f} were expected")


def _share_at_least(table: str, stat: str, work: Work, day: date | None) -> Verdict:
    share, least = _built(work, table, day).stats[stat], getattr(work.project.settings.checks, f"min_{stat}")
    return Verdict(share >= least, f"{stat.replace('_', ' ')} is {share:.2%}; checks.min_{stat} is {least:.2%}")


def complete_grid(table: str, work: Work, day: date | None) -> Verdict:
    assert day is not None
    rows, grid, ids = _built(work, table, day).rows, work.project.grid(day), load_network(work.store).roads.ids
    elapsed = pl.col("interval_start").dt.epoch("us") - grid.start_us
    segment = pl.col("segment_id").cast(pl.Enum(ids), strict=False).to_physical().cast(pl.Int64)
    is_cell = (elapsed % grid.interval_us == 0) & elapsed.is_between(0, grid.end_us - grid.start_us - 1)
    cell = (elapsed // grid.interval_us * len(ids) + segment).filter(is_cell & pl.col("speed_kmh").is_finite())
    seen = pl.zeros(grid.n_intervals * len(ids), pl.UInt8, eager=True).to_numpy().copy()
    for batch in work.store.batches(table, day, BATCH_ROWS, ["segment_id", "interval_start", "speed_kmh"]):
        seen[batch.select(cell.drop_nulls()).to_series().to_numpy()] = 1
    filled = int(seen.sum())
    message = f"{filled:,} of {len(seen):,} cells have a speed; {rows - filled:,} rows are duplicates or strays"
    return Verdict(filled == len(seen) == rows, message)


def plausible_speeds(table: str, work: Work, day: date | None) -> Verdict:
    _built(work, table, day)
    limits, speed = work.project.settings.checks, pl.col("speed_kmh")
    summary = work.store.read(table, day, ["speed_kmh"]).select(low=speed.min(), mid=speed.median(), high=speed.max())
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
        partial(_share_at_least, "interval_speeds", "covered_share"),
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
