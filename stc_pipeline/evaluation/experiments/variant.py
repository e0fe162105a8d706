"""The pipeline as it would be with other records or settings, built beside the project's tables and never over them.

A branch is a temporary store of links to its parent's files. An experiment changes one table or setting there, which
makes all that depends on it stale, and the pipeline's own steps rebuild that. So experiments score the code that
`stc run` runs, and nothing derived from a removed record can survive.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from pathlib import Path
from shutil import copytree, ignore_patterns
from uuid import uuid4

import polars as pl

from stc_pipeline.config.settings import Settings
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.pipeline import Pipeline, TableBuild
from stc_pipeline.engine.runner import stale_upstream
from stc_pipeline.engine.stored import StoredNetwork
from stc_pipeline.project import Project
from stc_pipeline.store.partitions import RAW, Store
from stc_pipeline.tables.registry import core_steps
from stc_pipeline.traces.cache.staging import Staged

NOT_TABLES = ignore_patterns(".cache", ".tmp", ".dagster", ".unrecorded")


@dataclass(frozen=True)
class _VariantPipeline(Pipeline):
    """It has the project's trace files, and the variant's tables."""

    variant: "Variant" = field(kw_only=True)

    @property
    def store(self) -> Store:
        return self.variant.network.store

    @property
    def network(self) -> StoredNetwork:
        return self.variant.network

    @cached_property
    def staged(self) -> Staged:
        return self.variant.stored.staged


@dataclass(frozen=True)
class Variant:
    stored: Pipeline
    """The project as it is."""
    settings: Settings
    network: StoredNetwork
    parent: "Variant | None" = None

    @cached_property
    def pipeline(self) -> Pipeline:
        project = Project(self.stored.project.root, self.settings)
        return _VariantPipeline(project, core_steps(self.settings), variant=self)

    @contextmanager
    def branch(self, settings: Settings | None = None) -> Iterator["Variant"]:
        """A variant that starts as this one, on the same network. What it builds is removed afterwards."""
        with self.stored.store.scratch() as folder:
            root: Path = copytree(self.network.store.root, folder / "data", ignore=NOT_TABLES, copy_function=os.symlink)
            yield Variant(self.stored, settings or self.settings, self.network.in_store(Store(root)), self)

    def edit(self, table: str, day: date, change: Callable[[pl.DataFrame], pl.DataFrame]) -> None:
        """Pass a table of records through `change`, in chunks of whole vehicles with segments as row numbers."""
        assert self.parent is not None, "edit a branch, and never the project's own tables"
        store, build = self.network.store, self.table_build(table, day)
        built = store.read_record(table, day)
        assert built is not None
        store.path(table, day).unlink()  # it is only a link, which the store would guard as a last copy
        with build.keeping_writer(table) as out:
            for chunk in self.parent.chunks(table, day):
                out.write(build.as_stored(change(chunk)))
            out.stats.update(built.stats, content=uuid4().hex)

    def chunks(self, table: str, day: date, columns: list[str] | None = None) -> Iterator[pl.DataFrame]:
        """As `TableBuild.chunks` gives them."""
        self.build(table, day)
        return self._table_build(table, day).chunks(table, columns)

    def table_build(self, table: str, day: date) -> TableBuild:
        """The build that would build a table, with all that it reads brought up to date."""
        if self.parent is not None:
            days = set(self.network.store.days(RAW))
            for step, other in stale_upstream(self.pipeline, self.pipeline.step_of[table], day, days):
                self._build_if_stale(step.name, other)
        return self._table_build(table, day)

    def completion_build(self, day: date, method: str) -> TableBuild:
        """No measured table depends on the method, so all methods share those that this variant builds."""
        return replace(self, settings=self.settings.model_copy(update={"method": method})).table_build(
            "completed_speeds", day
        )

    def build(self, table: str, day: date) -> None:
        """Bring a table up to date with this variant's edits and settings."""
        if self.parent is not None:
            self.table_build(table, day)
            self._build_if_stale(table, day)

    def _build_if_stale(self, table: str, day: date) -> None:
        """The records stay as they are, whatever has become of the trace files."""
        step = self.pipeline.step_of[table]
        if step.name != RAW and Freshness(self.pipeline).changes(step, day):
            step.build(self._table_build(table, day))

    def _table_build(self, table: str, day: date) -> TableBuild:
        inputs = Freshness(self.pipeline).inputs(self.pipeline.step_of[table], day)
        return TableBuild(self.pipeline, day, inputs, lambda done, total: None)


def with_settings(settings: Settings, interval_s: int | None = None, **completion: int) -> Settings:
    changed = settings.completion.model_copy(update=completion)
    return settings.model_copy(update={"interval_s": interval_s or settings.interval_s, "completion": changed})
