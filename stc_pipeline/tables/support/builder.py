"""How a table is declared, and what its function is given."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any

import polars as pl
import pyarrow as pa

from stc_pipeline.config.settings import Settings
from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.compiled import read_ahead
from stc_pipeline.core.progress import counted
from stc_pipeline.engine.pipeline import BuildRequest, Check, Need, Pipeline, Step
from stc_pipeline.project import Project
from stc_pipeline.store.partitions import BuildRecord, PartitionWriter, whole_vehicles
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables.support.stored import Network, in_shape, load_network, read_tail, stored_columns

ROADS, PAIRS = Need("road_segments"), Need("upstream_pairs")
ORIGIN = ("trace_file", "trace_digest")
GRID = ("timezone", "interval_s")


@dataclass(frozen=True)
class TableBuild(BuildRequest):
    """What a table's function gets: the request, and the stored network and records as the domain code wants them."""

    @cached_property
    def network(self) -> Network:
        return load_network(self.store)

    @property
    def kept(self) -> list[str]:
        """The user's columns, as the domain code knows them."""
        return [KEPT + name for name in self.settings.traces.kept]

    def keeping_writer(self, table: str) -> AbstractContextManager[PartitionWriter]:
        """For a table that carries the user's columns. Its rows go through `as_stored`."""
        theirs = [pa.field(name, pa.string()) for name in self.settings.traces.kept]
        return self.writer(table, pa.schema([*TABLES[table].arrow_schema, *theirs]))

    def as_stored(self, rows: pl.DataFrame) -> pl.DataFrame:
        names = (*self.kept, *ORIGIN)
        values = {name: pl.col(name) if name in rows.columns else pl.lit(None, pl.String) for name in names}
        return rows.with_columns(value.alias(name.removeprefix(KEPT)) for name, value in values.items())

    def chunks(self, table: str, columns: list[str] | None = None, lead_s: float = 0) -> Iterator[pl.DataFrame]:
        """The day's rows with segments as row numbers: at least one chunk, and no vehicle split between two.

        Each vehicle's rows are preceded by its rows from the last `lead_s` of the day before.
        """
        built = self.store.read_record(table, self.grid.day)
        columns = columns or [name for name in (*TABLES[table].arrow_schema.names, *self.kept) if name not in ORIGIN]
        is_empty = True
        for chunk in self._chunks(table, built, columns, lead_s) if built and built.rows else ():
            is_empty = False
            yield chunk
        if is_empty:
            empty = pl.DataFrame(TABLES[table].arrow_schema.empty_table())
            yield self.network.with_rows(in_shape(empty, table, columns))

    def _chunks(self, table: str, built: BuildRecord, columns: list[str], lead_s: float) -> Iterator[pl.DataFrame]:
        day = self.grid.day
        lead = None
        if lead_s and self.has_yesterday(table):
            lead = self.network.with_rows(read_tail(self.store, table, self.grid.shifted(-1), lead_s, columns))
        # After a change of time zone, a retained day has records that are no longer of that day.
        is_cut = "carried_with" in built.stats
        wanted = stored_columns(self.store, table, day, [*dict.fromkeys(columns + ["recorded_at"] * is_cut)])
        stored = self.store.batches(table, day, self.settings.execution.chunk_rows, wanted, self.network.id_type)
        if is_cut:
            is_today = pl.col("recorded_at").dt.epoch("us").is_between(self.grid.start_us, self.grid.end_us, "left")
            stored = (rows for batch in stored if len(rows := batch.filter(is_today)))
        batches = (self.network.with_rows(in_shape(batch, table, columns)) for batch in stored)
        for chunk in read_ahead(whole_vehicles(counted(batches, built.rows, self.report)), self.threads):
            if lead is not None and len(lead):
                theirs = lead.filter(pl.col("vehicle_id").is_in(chunk["vehicle_id"].unique().implode()))
                chunk = theirs.merge_sorted(chunk, "vehicle_id", maintain_order=True).rechunk()
            yield chunk


@dataclass(frozen=True)
class Declaration:
    """A table's function with all that its result depends on. The fields are those of `Step`."""

    function: Callable[[TableBuild], None]
    also_writes: tuple[str, ...] = ()
    reads: tuple[Need, ...] | Callable[[Settings], tuple[Need, ...]] = ()
    settings: tuple[str, ...] | Callable[[Settings], tuple[str, ...]] = ()
    revision: str = "1"
    sources: Callable[[Pipeline, date | None], dict[str, str]] = field(default=lambda pipeline, day: {})
    checks: tuple[Check, ...] = ()

    @property
    def name(self) -> str:
        return self.function.__name__

    def __call__(self, request: BuildRequest) -> None:
        self.function(as_table_build(request))

    def step(self, settings: Settings) -> Step:
        outputs = tuple(TABLES[name] for name in (self.name, *self.also_writes))
        needs = self.reads(settings) if callable(self.reads) else self.reads
        names = self.settings(settings) if callable(self.settings) else self.settings
        return Step(outputs, self, needs, names, self.revision, self.sources, self.checks)


def table(**fields: Any) -> Callable[[Callable[[TableBuild], None]], Declaration]:
    """Declares the table of the function's name. Its columns are in store/schemas.py."""
    return lambda function: Declaration(function, **fields)


def day_chunks(project: Project, day: date, table: str, columns: list[str] | None = None) -> Iterator[pl.DataFrame]:
    """`TableBuild.chunks` outside any build."""
    build = TableBuild(Pipeline(project, ()), day, {}, lambda done, total: None)
    return build.chunks(table, columns)


def as_table_build(request: BuildRequest) -> TableBuild:
    return request if isinstance(request, TableBuild) else TableBuild(**vars(request))
