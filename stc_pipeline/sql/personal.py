"""Which columns of a project's tables can name a vehicle or a person: by schemas and SQL, never by values."""

from contextlib import suppress
from fnmatch import fnmatchcase

import duckdb

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.project import Project
from stc_pipeline.sql.lineage import Untraceable, column_origins
from stc_pipeline.sql.models import REFS_SCHEMA, Model
from stc_pipeline.sql.runner import open_session, select_stored
from stc_pipeline.store.catalog import empty_select, quote_name
from stc_pipeline.store.partitions import Store
from stc_pipeline.store.schemas import TABLES, Table

PersonalColumns = dict[str, dict[str, str] | None]
"""By table, its personal columns, each with the reason. None for a model that cannot be judged."""
EVERY_COLUMN = "*"


def is_personal_name(name: str, traces: TraceSettings) -> bool:
    """Of a kept column, which goes by its name in the tables and by that in the files."""
    names = {name.lower(), traces.kept.get(name, name).lower()}
    patterns = (*traces.personal_columns, "vehicle_id", str(traces.vehicle_column))
    return any(fnmatchcase(found, pattern.lower()) for found in names for pattern in patterns)


def personal_columns(project: Project, models: dict[str, Model]) -> PersonalColumns:
    """For the pipeline's tables and for `models`, each of which comes after those that it reads."""
    store, traces = project.store, project.settings.traces
    found: PersonalColumns = {}
    with open_session(project.settings.timezone, 1, store.cache / "duckdb") as session:
        for table in TABLES.values():
            own = {column.name: column.is_personal for column in table.columns}
            # Only the tables of records carry kept columns. A retained day may have some that are no longer kept.
            stored = _add_shape(session, store, table) if table.is_personal else []
            names = (name for name in (*own, *stored) if own.get(name, is_personal_name(name, traces)))
            found[table.name] = {name: f"{table.name}.{name}" for name in names}
        for name, model in models.items():
            found[name] = _judge(session, store, model, models, found)
    return found


def _judge(
    session: duckdb.DuckDBPyConnection, store: Store, model: Model, models: dict[str, Model], found: PersonalColumns
) -> dict[str, str] | None:
    if model.spec.personal is not None:
        return {EVERY_COLUMN: f"what {model.table.name}.yml declares personal"} if model.spec.personal else {}
    if any(found[ref] is None for ref in model.refs):
        return None
    if not any(found[ref] for ref in model.refs):
        return {}
    for ref in model.refs:
        _add_shape(session, store, TABLES.get(ref) or models[ref].table)
    try:
        origins = column_origins(session, model.sql)
    except Untraceable:
        return None
    reasons = {}
    for name, sources in origins.items():
        for table, column in sorted(sources, reverse=True):
            personal = found.get(table) or {}
            if reason := personal.get(column) or personal.get(EVERY_COLUMN):
                reasons[name] = reason
    return reasons


def _add_shape(session: duckdb.DuckDBPyConnection, store: Store, table: Table) -> list[str]:
    """Give the session an empty table with the stored one's columns, if those can be told, and return their names."""
    days = [day for day in store.days(table.name) if store.read_record(table.name, day)]
    if table.name in TABLES and table.is_daily and not days:
        source = empty_select(table.name)
    else:
        source = select_stored(store, table.name, days if table.is_daily else None)
    name = f"{REFS_SCHEMA}.{quote_name(table.name)}"
    with suppress(duckdb.Error):
        session.execute(f"create table if not exists {name} as from ({source}) limit 0")
        return session.table(name).columns
    return []
