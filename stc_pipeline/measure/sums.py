"""Sums over chunks. They are kept as integers, whose total does not depend on the order of adding."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from stc_pipeline.core.clock import DayGrid

UNITS = 1_000_000
SMALLEST_MERGE_ROWS = 2_000_000
# Room in a key: a day has at most 9,000 intervals.
INTERVAL_BITS, SEGMENT_BITS = 15, 28


def to_fixed_point(value: pl.Expr) -> pl.Expr:
    """As a whole number of millionths."""
    return (value * UNITS).round().cast(pl.Int64)


def from_fixed_point(*columns: str) -> pl.Expr:
    return pl.col(columns) / UNITS


def interval_of(instant_us: pl.Expr, grid: DayGrid) -> pl.Expr:
    return ((instant_us - grid.start_us) // grid.interval_us).cast(pl.Int32)


def pack(bits: dict[str, int]) -> pl.Expr:
    """The named columns as one integer, `key`, which sorts as they would. None but the first may be negative."""
    key = pl.lit(0, pl.Int64)
    for name, width in bits.items():
        key = key * (1 << width) + pl.col(name).cast(pl.Int64)
    return key.alias("key")


def unpack(bits: dict[str, int]) -> list[pl.Expr]:
    columns, rest = [], pl.col("key")
    first, *others = bits
    for name in reversed(others):
        columns.append((rest % (1 << bits[name])).cast(pl.Int32).alias(name))
        rest = rest // (1 << bits[name])
    return [rest.cast(pl.Int32).alias(first), *reversed(columns)]


def sum_by_key(*parts: pl.DataFrame, are_sorted: bool = False) -> pl.DataFrame:
    """The sums of the other columns for each `key`, in its order.

    Sorting beats hashing here: there are nearly as many keys as rows, and the stable sort merges sorted parts.
    """
    keys = np.concatenate([part["key"].to_numpy() for part in parts])
    order = np.argsort(keys, kind="stable" if are_sorted else "quicksort")
    keys = keys[order]
    last = np.flatnonzero(np.diff(keys, append=keys[-1:] + 1))
    sums = {"key": keys[last]}
    for name in parts[0].drop("key").columns:
        running = np.concatenate([part[name].to_numpy() for part in parts], dtype=np.int64)[order]
        # A running total may wrap around; its differences are right all the same.
        sums[name] = np.diff(np.cumsum(running, out=running)[last], prepend=0)
    return pl.DataFrame(sums)


def add_up(parts: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Merge results of `sum_by_key`, at least one. Merging as it goes keeps memory near the size of the result."""
    held: list[pl.DataFrame] = []
    for part in parts:
        held.append(part)
        if sum(map(len, held[1:])) > max(len(held[0]), SMALLEST_MERGE_ROWS):
            held = [sum_by_key(*held, are_sorted=True)]
    return sum_by_key(*held, are_sorted=True) if len(held) > 1 else held[0]


def add_up_by_range(parts: Iterable[pl.DataFrame], cuts: list[int], folder: Path | None) -> Iterator[pl.DataFrame]:
    """`add_up`, for the keys between each two cuts in turn. The parts wait in `folder`, if there is one."""
    held: list[list[pl.DataFrame | Path]] = [[] for _ in range(len(cuts) + 1)]
    for number, part in enumerate(parts):
        ends = [0, *np.searchsorted(part["key"].to_numpy(), cuts).tolist(), len(part)]
        for at, (first, end) in enumerate(pairwise(ends)):
            held[at].append(file := folder / f"{number}-{at}.arrow" if folder and cuts else part[first:end])
            if isinstance(file, Path):
                with file.open("wb") as out:
                    part[first:end].write_ipc(out, compression="uncompressed")
    for pieces in held:
        yield add_up(pl.read_ipc(piece.read_bytes()) if isinstance(piece, Path) else piece for piece in pieces)
