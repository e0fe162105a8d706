"""Sums over chunks. They are kept as integers, whose total does not depend on the order of adding."""

from collections.abc import Iterable

import polars as pl

from stc_pipeline.clock import DayGrid

UNITS = 1_000_000
SMALLEST_MERGE_ROWS = 2_000_000


def exact(value: pl.Expr) -> pl.Expr:
    return (value * UNITS).round().cast(pl.Int64)


def inexact(*columns: str) -> pl.Expr:
    return pl.col(columns) / UNITS


def interval_of(instant_us: pl.Expr, grid: DayGrid) -> pl.Expr:
    return ((instant_us - grid.start_us) // grid.interval_us).cast(pl.Int32)


def add_up(parts: Iterable[pl.DataFrame], keys: list[str]) -> pl.DataFrame:
    """Sum all other columns by `keys`, sorted. Merging as it goes keeps memory near the size of the result."""
    held: list[pl.DataFrame] = []
    for part in parts:
        held.append(part)
        if sum(map(len, held[1:])) > max(len(held[0]) // 2, SMALLEST_MERGE_ROWS):
            held = [_merge(held, keys)]
    return _merge(held, keys).sort(keys)


def _merge(parts: list[pl.DataFrame], keys: list[str]) -> pl.DataFrame:
    return pl.concat(parts).group_by(keys).sum()
