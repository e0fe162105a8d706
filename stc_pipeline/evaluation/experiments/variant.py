"""The pipeline as it would be with other records or settings, built beside the project's tables and never over them.

Experiments change one table or setting and let the pipeline's own steps rebuild all that depends on it. So they
score the code that `stc run` runs, and nothing derived from a removed record can survive.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from operator import attrgetter
from pathlib import Path

import polars as pl
import pyarrow as pa

from stc_pipeline.config.settings import Settings
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.network.graph import Roads
from stc_pipeline.network.routing.labels import Labels
from stc_pipeline.network.upstream import Pairs
from stc_pipeline.project import Project
from stc_pipeline.stc.fleet.places import Places
from stc_pipeline.store.partitions import PartitionWriter, Store
from stc_pipeline.tables.registry import core_steps
from stc_pipeline.tables.support.builder import TableBuild
from stc_pipeline.tables.support.stored import Network

Partition = tuple[str, date]


@dataclass(frozen=True)
class _Layer(Store):
    """Reads its own partitions, else those of the store under it; writes only its own."""

    under: Store

    def path(self, table: str, day: date | str | None = None) -> Path:
        own = super().path(table, day)
        return own if own.exists() else self.under.path(table, day)

    @contextmanager
    def writer(
        self,
        table: str,
        day: date | str | None,
        inputs: dict[str, str],
        schema: pa.Schema | None = None,
        superseded: int = 0,
    ) -> Iterator[PartitionWriter]:
        with Store(self.root).writer(table, day, inputs, schema) as writer:
            yield writer


@dataclass(frozen=True)
class _LayerNetwork(Network):
    """The project's roads, loaded once, with a layer's tables."""

    loaded: Network

    @cached_property
    def roads(self) -> Roads:
        return self.loaded.roads

    @cached_property
    def pairs(self) -> Pairs:
        return self.loaded.pairs

    @cached_property
    def places(self) -> Places:
        return self.loaded.places

    @cached_property
    def labels(self) -> Labels:
        return self.loaded.labels


@dataclass(frozen=True)
class _VariantBuild(TableBuild):
    variant: "Variant" = field(kw_only=True)

    @property
    def store(self) -> Store:
        return self.variant.network.store

    @cached_property
    def network(self) -> Network:
        return self.variant.network


@dataclass(frozen=True)
class Variant:
    stored: Pipeline
    """The project as it is."""
    settings: Settings
    network: Network
    parent: "Variant | None" = None
    _edited: set[Partition] = field(default_factory=set)
    _differs: dict[Partition, bool] = field(default_factory=dict)
    _built: set[Partition] = field(default_factory=set)

    @cached_property
    def pipeline(self) -> Pipeline:
        return Pipeline(Project(self.stored.project.root, self.settings), core_steps(self.settings))

    @contextmanager
    def branch(self, settings: Settings | None = None) -> Iterator["Variant"]:
        """A variant that starts as this one, on the same network. What it builds is removed afterwards."""
        with self.stored.store.scratch() as folder:
            network = _LayerNetwork(_Layer(folder, self.network.store), self.network.version, self.network)
            yield Variant(self.stored, settings or self.settings, network, self)

    def edit(self, table: str, day: date, change: Callable[[pl.DataFrame], pl.DataFrame]) -> None:
        """Pass a table of records through `change`, in chunks of whole vehicles with segments as row numbers."""
        assert self.parent is not None and not self._differs, "edit a new branch, before anything is read from it"
        build = self._table_build(day, {})
        with build.keeping_writer(table) as out:
            for chunk in self.parent.chunks(table, day):
                out.write(build.as_stored(self.network.with_ids(change(chunk))))
        self._edited.add((table, day))

    def chunks(self, table: str, day: date, columns: list[str] | None = None) -> Iterator[pl.DataFrame]:
        """As `TableBuild.chunks` gives them."""
        self.build(table, day)
        return self._table_build(day, {}).chunks(table, columns)

    def table_build(self, table: str, day: date) -> TableBuild:
        """The build that would build a table, with all that it reads brought up to date."""
        for partition in self._reads(table, day):
            self.build(*partition)
        return self._table_build(day, self._inputs(table, day))

    def completion_build(self, day: date, method: str) -> TableBuild:
        """No measured table depends on the method, so all methods share those that this variant builds."""
        return replace(self, settings=self.settings.model_copy(update={"method": method})).table_build(
            "completed_speeds", day
        )

    def build(self, table: str, day: date) -> None:
        """Bring a table up to date with this variant's edits and settings."""
        if self.parent is None or (table, day) in self._built | self._edited:
            return
        if self._differs_from(self.parent, table, day):
            self.pipeline.step_of[table].build(self.table_build(table, day))
        else:
            self.parent.build(table, day)
        self._built.add((table, day))

    def _table_build(self, day: date, inputs: dict[str, str]) -> TableBuild:
        return _VariantBuild(self.pipeline, day, inputs, lambda done, total: None, variant=self)

    def _differs_from(self, parent: "Variant", table: str, day: date) -> bool:
        if (table, day) not in self._differs:
            settings = map(attrgetter, self.pipeline.step_of[table].settings)
            self._differs[table, day] = (
                (table, day) in self._edited
                or any(setting(self.settings) != setting(parent.settings) for setting in settings)
                or any(self._differs_from(parent, *read) for read in self._reads(table, day))
            )
        return self._differs[table, day]

    def _inputs(self, table: str, day: date) -> dict[str, str]:
        """Which days count as history is decided on the project's own store, exactly as in `stc run`."""
        return Freshness(self.stored).inputs(self.pipeline.step_of[table], day)

    def _reads(self, table: str, day: date) -> list[Partition]:
        names = (key.partition("/") for key in self._inputs(table, day))
        return [
            (name, date.fromisoformat(other)) for name, _, other in names if other and name in self.pipeline.step_of
        ]


def with_settings(settings: Settings, interval_s: int | None = None, **completion: int) -> Settings:
    changed = settings.completion.model_copy(update=completion)
    return settings.model_copy(update={"interval_s": interval_s or settings.interval_s, "completion": changed})
