"""The chosen tables as queries, each partition with a version that changes when its rows could."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from importlib.metadata import version
from pathlib import Path

import duckdb

from stc_pipeline.core.digests import fingerprint
from stc_pipeline.project import Project
from stc_pipeline.publish.handover.choosing import Choice, countable_days
from stc_pipeline.publish.handover.pooled import POOLED_NOTE, POOLED_TABLES, WITHHELD_COLUMNS, PooledTables
from stc_pipeline.sql.models import load_models
from stc_pipeline.sql.runner import select_stored
from stc_pipeline.store.catalog import column_types, quote_name, quote_text
from stc_pipeline.store.partitions import Store
from stc_pipeline.store.schemas import TABLES, Table


@dataclass(frozen=True)
class Content:
    table: Table
    types: dict[str, str]
    """Of the columns that every partition is given, though those of an earlier release lack some."""
    versions: dict[date | None, str]
    source: Callable[[date | None], str]

    def select(self, session: duckdb.DuckDBPyConnection, day: date | None) -> str:
        source = self.source(day)
        stored = session.sql(source).columns
        picks = (
            f"{quote_name(name) if name in stored else 'null'}::{kind} as {quote_name(name)}"
            for name, kind in self.types.items()
        )
        return f"select {', '.join(picks)} from ({source})"


def contents(project: Project, choice: Choice, session: duckdb.DuckDBPyConnection, scratch: Path) -> list[Content]:
    store, fewest, shipped = project.store, project.settings.publish.min_vehicles, load_models().usable
    window = countable_days(store, choice.days)[-(shipped["typical_speeds"].spec.window_days or 0) :]
    pooled, found = PooledTables(project, session, scratch, window), []
    for table, days in choice.partitions.items():
        name, dated = table.name, [day for day in days if day]
        if fewest > 1 and name in POOLED_TABLES:
            table = TABLES[name] if name in TABLES else shipped[name].table
            table = replace(table, description=table.description + POOLED_NOTE.format(fewest))
            types = {column.name: column.type for column in table.columns if column.name not in WITHHELD_COLUMNS}
            types = column_types(session, f"select {', '.join(f'null::{kind} as {n}' for n, kind in types.items())}")
            types |= {"day": "DATE"} if dated else {}
            inputs = {day: [fewest, *(_pooled_inputs(store, d) for d in ([day] if day else window))] for day in days}
            source = partial(pooled.select, name)
        else:
            types = column_types(session, select_stored(store, name, dated or None))
            only = _on_days(table, types, choice.days)
            inputs = {day: [only, _identity(store, name, day)] for day in days}
            source = partial(_stored, store, name, only)
        basis = [version("stc-pipeline"), project.settings.timezone, list(types.items())]
        found.append(Content(table, types, {day: fingerprint([basis, inputs[day]]) for day in days}, source))
    return found


def _stored(store: Store, name: str, condition: str, day: date | None) -> str:
    return f"from ({select_stored(store, name, [day] if day else None)}) where {condition}"


def _on_days(table: Table, types: dict[str, str], days: list[date] | None) -> str:
    """A table that is not stored by day may still list things that happened on one, as `jams` does."""
    column = next((name for name in ("day", "started_at") if types.get(name, "").startswith(("DATE", "TIMEST"))), None)
    if table.is_daily or days is None or column is None:
        return "true"
    return f"{column}::date in ({', '.join(map(quote_text, days))})"


def _identity(store: Store, name: str, day: date | None) -> object:
    """The size tells apart two builds from the same inputs, such as a day before and after it was over."""
    built = store.read_record(name, day)
    return built and [built.inputs, built.rows, store.path(name, day).stat().st_size]


def _pooled_inputs(store: Store, day: date) -> object:
    daily = [_identity(store, name, day) for name in ("interval_speeds", "traversals", "hourly_speeds")]
    return [str(day), _identity(store, "road_segments", None), daily]
