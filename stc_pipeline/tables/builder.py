"""One step on one day: what it may read and where it writes."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property

import polars as pl
import pyarrow as pa

from stc_pipeline.config.settings import Settings
from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.progress import Report, counted
from stc_pipeline.engine.freshness import partition_name
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.store.partitions import PartitionWriter, Store, whole_vehicles
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables.stored import Network, load_network, read_tail


@dataclass(frozen=True)
class TableBuild:
    pipeline: Pipeline
    day: date | None
    inputs: dict[str, str]
    report: Report
    warnings: list[str] = field(default_factory=list)

    @property
    def settings(self) -> Settings:
        return self.pipeline.project.settings

    @property
    def store(self) -> Store:
        return self.pipeline.store

    @property
    def threads(self) -> int:
        return self.settings.execution.threads

    @cached_property
    def grid(self) -> DayGrid:
        assert self.day is not None
        return self.pipeline.project.grid(self.day)

    @cached_property
    def network(self) -> Network:
        return load_network(self.store)

    def writer(self, table: str, schema: pa.Schema | None = None) -> AbstractContextManager[PartitionWriter]:
        return self.store.writer(table, self.day, self.inputs, schema)

    def days_read(self, table: str) -> list[date]:
        """The days of a table among the inputs, newest first. Reading any other would go unrecorded."""
        prefix = f"{table}/"
        days = (date.fromisoformat(key.removeprefix(prefix)) for key in self.inputs if key.startswith(prefix))
        return sorted(days, reverse=True)

    def has_yesterday(self, table: str) -> bool:
        return partition_name(table, self.grid.day - timedelta(days=1)) in self.inputs

    def chunks(self, table: str, columns: list[str] | None = None, lead_s: float = 0) -> Iterator[pl.DataFrame]:
        """The day's rows with segments as row numbers: at least one chunk, and no vehicle split between two.

        Each vehicle's rows are preceded by its rows from the last `lead_s` of the day before.
        """
        day, built = self.grid.day, self.store.read_record(table, self.grid.day)
        if built is None or not built.rows:
            empty = pl.DataFrame(TABLES[table].arrow_schema.empty_table())
            yield self.network.with_rows(empty.select(columns or empty.columns))
            return
        lead = None
        if lead_s and self.has_yesterday(table):
            lead = read_tail(self.store, table, self.grid.shifted(-1), lead_s, columns)
        batches = self.store.batches(table, day, self.settings.execution.chunk_rows, columns)
        for chunk in whole_vehicles(counted(batches, built.rows, self.report)):
            if lead is not None and len(lead):
                theirs = lead.filter(pl.col("vehicle_id").is_in(chunk["vehicle_id"].unique().implode()))
                chunk = theirs.merge_sorted(chunk, "vehicle_id", maintain_order=True).rechunk()
            yield self.network.with_rows(chunk)
