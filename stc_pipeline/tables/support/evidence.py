"""A day's probe_evidence as the model takes it. It is read a few segments at a time, since it may be large."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.measure.evidence import no_evidence, revealed
from stc_pipeline.stc.fleet.evidence import Evidence, evidence_of, joined, merged
from stc_pipeline.store.partitions import whole_runs
from stc_pipeline.tables.support.stored import Network, number_of

PART_ROWS, MOST_HELD_ROWS = 250_000, 2_000_000


@dataclass(frozen=True)
class Measured:
    """What one day measured. Only its evidence is used: `stc_plus` measures lags and correlations from that."""

    evidence: pl.DataFrame
    """As `measure.evidence.probe_evidence` returns it."""
    lags: pl.DataFrame | None = None
    correlations: pl.DataFrame | None = None

    def parts(self) -> Iterator[pl.DataFrame]:
        yield self.evidence


@dataclass(frozen=True)
class StoredEvidence:
    """The same, left on disk."""

    network: Network
    grid: DayGrid

    def parts(self) -> Iterator[pl.DataFrame]:
        """At least one. No segment is split between two. A day of modest size is read only once."""
        built = self.network.store.read_record("probe_evidence", self.grid.day)
        return iter(self._held) if built and built.rows <= MOST_HELD_ROWS else self._read()

    @cached_property
    def _held(self) -> list[pl.DataFrame]:
        return list(self._read())

    def _read(self) -> Iterator[pl.DataFrame]:
        batches = self.network.store.batches("probe_evidence", self.grid.day, PART_ROWS, None, self.network.id_type)
        parts = whole_runs((_numbered(self.network, self.grid, rows) for rows in batches), "segment")
        yield next(parts, no_evidence())
        yield from parts


def stored_day(network: Network, grid: DayGrid, first_interval: int = 0) -> Measured:
    rows = pl.scan_parquet(network.store.path("probe_evidence", grid.day), glob=False, hive_partitioning=False)
    start = pl.lit(grid.start_us + first_interval * grid.interval_us).cast(pl.Datetime("us", "UTC"))
    return Measured(_numbered(network, grid, rows.filter(pl.col("interval_start") >= start).collect()))


def _numbered(network: Network, grid: DayGrid, rows: pl.DataFrame) -> pl.DataFrame:
    return network.with_rows(rows.with_columns(interval=number_of("interval_start", grid)).drop("interval_start"))


def as_evidence(rows: pl.DataFrame, as_revealed: bool = False) -> Evidence:
    """Release 0.2.0 did not count vehicles, so in its days each pass stands for one."""
    counted = pl.col("n_vehicles") if "n_vehicles" in rows.columns else pl.lit(None, pl.Float32)
    rows = rows.with_columns(n_vehicles=counted.fill_null(pl.col("n_passes")))
    return evidence_of({column.name: column.to_numpy() for column in (revealed(rows) if as_revealed else rows)})


def whole_fleet(parts: Iterable[pl.DataFrame], as_revealed: bool = False) -> Evidence:
    """With a row for each cell. Only the fit needs the folds apart."""
    return joined(merged(as_evidence(rows, as_revealed)) for rows in parts)


def rows_by_segment(network: Network, grid: DayGrid) -> Array:
    counts = np.zeros(len(network.roads))
    for rows in network.store.batches("probe_evidence", grid.day, PART_ROWS, ["segment_id"], network.id_type):
        counts += np.bincount(network.with_rows(rows)["segment"], minlength=len(counts))
    return counts
