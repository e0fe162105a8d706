"""What every format's reader hands over."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import polars as pl

from stc_pipeline.traces.inference.columns import Roles

MALFORMED, OUTDATED, FEED = "malformed", "outdated", "feed"
BATCH_ROWS = 250_000


@dataclass(frozen=True)
class TraceTable:
    """`read` starts from the top on each call, and gives a column for each role, plus MALFORMED if any row is.

    A poll also gives OUTDATED, for fixes long older than itself, and FEED, its best guess at each row's operator.
    A table of trips gives OFFSET, the microseconds to add to each row's time.
    """

    format: str
    names: list[str]
    read: Callable[[Roles], Iterator[pl.DataFrame]]
    has_header: bool = True
    is_utc: bool = False
    is_workbook: bool = False
    geometry: str | None = None
    """The column of points that the file itself names, and `crs` is its system."""
    crs: str | None = None
    vehicle: str | None = None
    """The id, where the format has it in the path."""
    may_be_faulty: bool = False
    """Its layout is certain, so faults in most rows are no sign of a wrong reading."""

    def first_rows(self, roles: Roles) -> pl.DataFrame | None:
        return next((batch for batch in self.read(roles) if batch.height), None)
