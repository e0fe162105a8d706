"""Which columns of a project's tables can name a vehicle or a person: by schemas and SQL, never by values."""

from contextlib import suppress
from fnmatch import fnmatchcase

import duckdb

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.project import Project
from stc_pipeline.sql.lineage import Untraceable, column_origins
from stc_pipeline.sql.models import REFS_SCHEMA, Model
from stc_pipeline.sql.runner import open_session, select_stored
from stc_pipeline.store.catalog import empty_select, quote_name, quote_text
from stc_pipeline.store.partitions import Store
from stc_pipeline.store.schemas import DAY, TABLES, Table
from stc_pipeline.traces.inference.columns import rank

PersonalColumns = dict[str, dict[str, str] | None]
"""By table, its personal columns, each with the reason. None for a model that cannot be judged."""
EVERY_COLUMN = "*"
# The ranks of the column names by which the reader recognises a vehicle, a tracker or a driver. Names of trips rank
# after these.
VEHICLE_RANKS = range(9)


def is_personal_name(name: str, *fleets: TraceSettings) -> bool:
    """Whether a kept column is personal, judged by both its name in the tables and its name in the files."""
    names = {name.lower(), *(traces.kept.get(name, name).lower() for traces in fleets)}
    patterns = [pattern for traces in fleets for pattern in (*traces.personal_columns, str(traces.vehicle_column))]
    is_listed = any(fnmatchcase(found, pattern.lower()) for found in names for pattern in patterns)
    return is_listed or any(rank(found, "vehicle") in VEHICLE_RANKS for found in names)


def personal_columns(project: Project, models: dict[str, Model]) -> PersonalColumns:
    """The personal columns of the pipeline's tables and of `models`. Each model must come after those that it reads."""
    store, traces = project.store, [fleet.traces for fleet in project.settings.all_fleets]
    found: PersonalColumns = {}
    with open_session(project.settings.timezone, 1, store.cache / "duckdb") as session:
        for table in TABLES.values():
            kept = "".join(
                f", null::varchar as {quote_name(name)}" for name in project.settings.kept if table.is_personal
            )
            # Use the stored columns, since a retained day may have some that the settings no longer keep.
            names = _add_shape(session, store, table, f"select *{kept} from ({empty_select(table.name)})")
            own = {column.name: column.is_personal for column in (*table.columns, DAY)}
            personal = (n for n in (*own, *names) if own.get(n, table.is_personal and is_personal_name(n, *traces)))
            found[table.name] = {name: f"{table.name}.{name}" for name in personal}
        for name, model in models.items():
            found[name] = _judge(session, model, found)
            _add_shape(session, store, model.table, model.sql)
    return found


def _judge(session: duckdb.DuckDBPyConnection, model: Model, found: PersonalColumns) -> dict[str, str] | None:
    if model.spec.personal is not None:
        return {EVERY_COLUMN: f"{model.table.name}, which is declared personal"} if model.spec.personal else {}
    if any(found[ref] is None for ref in model.refs):
        return None
    if not any(found[ref] for ref in model.refs):
        return {}
    try:
        origins = column_origins(session, model.sql)
    except Untraceable:
        return None
    reasons = {}
    for name, sources in origins.items():
        for table, column in sorted(sources):
            personal = found.get(table) or {}
            if reason := personal.get(column) or personal.get(EVERY_COLUMN):
                reasons[name] = reason
    return reasons


def _add_shape(session: duckdb.DuckDBPyConnection, store: Store, table: Table, otherwise: str) -> list[str]:
    """Add an empty table with the stored one's columns, or else with those of a query, and return their names."""
    days = [day for day in store.days(table.name) if store.read_record(table.name, day)] if table.is_daily else None
    is_stored = days if table.is_daily else store.read_record(table.name)
    name = f"{REFS_SCHEMA}.{quote_name(table.name)}"
    with suppress(duckdb.Error):  # what reads it then cannot be judged
        # query() takes one SELECT and nothing else.
        query = select_stored(store, table.name, days) if is_stored else otherwise
        session.execute(f"create table {name} as from query({quote_text(query)}) limit 0")
        return session.table(name).columns
    return []
