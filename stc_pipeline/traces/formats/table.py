"""What every format's reader hands over."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import polars as pl

from stc_pipeline.traces.inference.columns import Roles

MALFORMED = "malformed"
BATCH_ROWS = 250_000


@dataclass(frozen=True)
class TraceTable:
    """`read` starts from the top on each call, and gives a column for each role, plus MALFORMED if any row is."""

    format: str
    names: list[str]
    read: Callable[[Roles], Iterator[pl.DataFrame]]
    has_header: bool = True
    is_utc: bool = False
    is_workbook: bool = False
