"""A pipeline is a list of steps. A step writes tables, and says what they depend on and how they are checked."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import cached_property
from pathlib import Path

import polars as pl
import pyarrow as pa

from stc_pipeline.config.settings import Settings
from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.clock import DAY_S, DayGrid
from stc_pipeline.core.compiled import read_ahead
from stc_pipeline.core.progress import Report, counted, progress
from stc_pipeline.engine.stored import StoredNetwork, load_network, read_chunks, read_tail
from stc_pipeline.project import Project
from stc_pipeline.retention import Retention
from stc_pipeline.stages.match import with_lead
from stc_pipeline.store.partitions import RAW, PartitionWriter, Store
from stc_pipeline.store.schemas import TABLES, Table
from stc_pipeline.traces.cache.staging import Staged
from stc_pipeline.traces.fleets import stage_fleets

MODEST_RECORDS, MODEST_CELLS = 1_000_000, 50_000_000
ORIGIN = ("trace_file", "trace_digest")


@dataclass(frozen=True)
class Need:
    """A table that a step reads.

    A daily step needs its own day, and uses those of the `days_before` that have traces and have been built.
    A step without days reads every built day of a daily table, or the `last_days` of them.
    """

    table: str
    days_before: int = 0
    last_days: int | None = None


@dataclass(frozen=True)
class Verdict:
    passed: bool
    message: str


@dataclass(frozen=True)
class Check:
    table: str
    name: str
    description: str
    run: Callable[["Pipeline", date | None], Verdict]
    is_quick: bool = False
    """Whether it reads only footers, so that `stc status` can afford it for every day."""


@dataclass(frozen=True)
class Step:
    outputs: tuple[Table, ...]
    build: Callable[["TableBuild"], None]
    needs: tuple[Need, ...] = ()
    settings: tuple[str, ...] = ()
    """Dotted names of the settings or sections that change its result."""
    revision: str = "1"
    """Change it when the code gives a different result, so that stored partitions are rebuilt."""
    sources: Callable[["Pipeline", date | None], dict[str, str]] = field(default=lambda pipeline, day: {})
    """Fingerprints of the user's files that it reads."""
    checks: tuple[Check, ...] = ()

    @property
    def is_live(self) -> bool:
        """A tick writes its tables, so no run builds them and they are never stale."""
        return self.outputs[0].group == "live"

    @property
    def name(self) -> str:
        return self.outputs[0].name

    @property
    def is_daily(self) -> bool:
        return self.outputs[0].is_daily


@dataclass(frozen=True)
class Pipeline:
    """A project's steps and the state of its input files, read once for a command or an asset."""

    project: Project
    steps: tuple[Step, ...]
    """Each after the steps it needs."""
    settle_s: float = 0
    """Trace files that changed more recently than this are taken to be still being written."""
    unsettled: set[Path] = field(default_factory=set)
    """Those files, once `staged` has been read."""

    @property
    def store(self) -> Store:
        return self.project.store

    @property
    def network(self) -> StoredNetwork:
        return load_network(self.store)

    @cached_property
    def staged(self) -> Staged:
        def is_settled(file: Path) -> bool:
            # A copy can keep an old modification time, but not an old change time.
            if self.settle_s and time.time() - file.stat().st_ctime < self.settle_s:
                self.unsettled.add(file)
            return file not in self.unsettled

        project = self.project
        with progress("reading trace files") as report:
            where = (project.root, project.settings.all_fleets, project.settings.timezone, self.store.trace_cache)
            return stage_fleets(*where, parse=is_settled, progress=report, first_day=self.store.forgotten_before())

    def retention(self) -> Retention:
        """As the store is now."""
        daily = {table: step for table, step in self.step_of.items() if step.is_daily}
        sources = {table: [need.table for need in step.needs if need.table in daily] for table, step in daily.items()}
        return Retention(self.project, self.store, lambda: self.staged, sources)

    def is_large(self, day: date) -> bool:
        """Whether the day is worth building in ways that save memory and cost some time."""
        raw, roads = self.store.read_record(RAW, day), self.store.read_record("road_segments")
        n_cells = (roads.rows if roads else 0) * DAY_S / self.project.settings.interval_s
        return bool(raw and raw.rows > MODEST_RECORDS) or n_cells > MODEST_CELLS

    @cached_property
    def step_of(self) -> dict[str, Step]:
        return {table.name: step for step in self.steps for table in step.outputs}

    def reads_days(self, step: Step) -> bool:
        return step.is_daily or any(self.reads_days(self.step_of[need.table]) for need in step.needs)

    def reads_live(self, step: Step) -> bool:
        return step.is_live or any(self.reads_live(self.step_of[need.table]) for need in step.needs)


@dataclass(frozen=True)
class TableBuild:
    """What a step's function gets: its day, and the means to read and write that day's tables."""

    pipeline: Pipeline
    day: date | None
    inputs: dict[str, str]
    """Fingerprints of what it may read."""
    report: Report
    warnings: list[str] = field(default_factory=list)
    from_files: bool = False
    """Whether the user wants the day's records to be those of today's trace files alone."""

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
    def network(self) -> StoredNetwork:
        return self.pipeline.network

    @property
    def kept(self) -> list[str]:
        """The user's columns, as the stages know them."""
        return [KEPT + name for name in self.settings.kept]

    def in_phase(self, first_percent: int, last_percent: int) -> "TableBuild":
        """The same build, whose progress fills only this part of the bar."""
        span = last_percent - first_percent
        return replace(self, report=lambda done, total: self.report(first_percent * total + span * done, 100 * total))

    def writer(self, table: str, schema: pa.Schema | None = None) -> AbstractContextManager[PartitionWriter]:
        return self.store.writer(table, self.day, self.inputs, schema)

    def keeping_writer(self, table: str) -> AbstractContextManager[PartitionWriter]:
        """For a table that carries the user's columns. Its rows go through `as_stored`."""
        return self.writer(table, TABLES[table].with_kept(self.settings.kept))

    def as_stored(self, rows: pl.DataFrame) -> pl.DataFrame:
        names = (*self.kept, *ORIGIN)
        values = {name: pl.col(name) if name in rows.columns else pl.lit(None, pl.String) for name in names}
        rows = rows.with_columns(value.alias(name.removeprefix(KEPT)) for name, value in values.items())
        return self.network.with_ids(rows)

    def n_rows(self, table: str) -> int:
        built = self.store.read_record(table, self.day)
        return built.rows if built else 0

    def chunks(self, table: str, columns: list[str] | None = None, lead_s: float = 0) -> Iterator[pl.DataFrame]:
        """As `read_chunks` gives them. Each vehicle's rows follow its rows from the last `lead_s` of the day before."""
        columns = columns or [name for name in (*TABLES[table].arrow_schema.names, *self.kept) if name not in ORIGIN]
        lead = None
        if lead_s and self.has_yesterday(table):
            lead = self.network.with_rows(read_tail(self.store, table, self.grid.shifted(-1), lead_s, columns))
        chunks = read_chunks(self.network, table, self.grid, columns, self.settings.execution.chunk_rows)
        return with_lead(counted(read_ahead(chunks, self.threads), self.n_rows(table), self.report), lead)

    def days_read(self, table: str) -> list[date]:
        """The days of a table among the inputs, newest first. Reading any other would go unrecorded."""
        prefix = f"{table}/"
        days = (date.fromisoformat(key.removeprefix(prefix)) for key in self.inputs if key.startswith(prefix))
        return sorted(days, reverse=True)

    def has_yesterday(self, table: str) -> bool:
        return partition_name(table, self.grid.day - timedelta(days=1)) in self.inputs


def partition_name(table: str, day: date | None) -> str:
    return table if day is None else f"{table}/{day}"
