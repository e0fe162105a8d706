"""DuckDB views over the Parquet files: in memory for `stc sql`, and in data/stc.duckdb for other clients."""

import glob
import hashlib
import re
import tomllib
from contextlib import suppress
from pathlib import Path

import duckdb
import pyarrow.parquet as pq
from filelock import FileLock

from stc_pipeline.core.errors import InputError
from stc_pipeline.store.comments import column_comments, described_tables
from stc_pipeline.store.partitions import FILE_NAME, NO_DAY, Store
from stc_pipeline.store.schemas import TABLES, Table

CATALOG_FILE = "stc.duckdb"
# Extensions are downloads, and nothing here needs one.
OFFLINE: dict[str, str | bool | int | float | list[str]] = {"autoinstall_known_extensions": False}
# Days written by different releases may differ in their columns.
ANY_COLUMNS = "union_by_name = true"


def quote_text(text: object) -> str:
    """A SQL string literal, for the places where DuckDB takes no parameters."""
    return "'" + str(text).replace("'", "''") + "'"


def quote_name(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def read_partitions(files: list[Path]) -> str:
    """A SELECT over the given partitions of one daily table."""
    return _daily_select("[" + ", ".join(quote_text(glob.escape(str(file))) for file in files) + "]")


def _daily_select(source: str) -> str:
    # The day is cut from the file's name by hand only if a parent folder would also pass for a partition.
    if len(set(re.findall(r"([^/\\]*)=", source))) > 1:
        day = "try_cast(regexp_extract(filename, 'day=([^=]*).data.parquet$', 1) as date) as day"
        return f"select *, {day} from read_parquet({source}, {ANY_COLUMNS}, hive_partitioning = false)"
    hive = "hive_partitioning = true, hive_types = {'day': 'date'}"
    return f"select * from read_parquet({source}, {ANY_COLUMNS}, {hive})"


def empty_select(table: str) -> str:
    """Stands in for a table that has no file yet, since a view over an empty glob cannot be created."""
    schema = TABLES[table]
    columns = [f"null::{column.type} as {column.name}" for column in schema.columns]
    return f"select {', '.join(columns + ['null::date as day'] * schema.is_daily)} where false"


def views(store: Store) -> dict[str, str]:
    """A SELECT for every table of the pipeline, and for every SQL model that has been built."""
    selects = {name: empty_select(name) for name in TABLES}
    for folder in sorted(store.root.glob("[!.]*/")):
        escaped = glob.escape(str(folder))
        if (folder / FILE_NAME).exists():
            source = quote_text(f"{escaped}/{FILE_NAME}")
            selects[folder.name] = f"select * from read_parquet({source}, hive_partitioning = false)"
        elif any(folder.glob(f"day=*/{FILE_NAME}")):
            selects[folder.name] = _daily_select(quote_text(f"{escaped}/day=*/{FILE_NAME}"))
            if placed := [day for day in store.placed.days(folder.name) if store.built_path(folder.name, day).exists()]:
                days = ", ".join(map(quote_text, placed))
                copies = read_partitions([store.path(folder.name, day) for day in placed])
                selects[folder.name] += f" where day not in ({days}) union all by name {copies}"
    return selects


def connect(store: Store, timezone: str, only: str | None = None) -> duckdb.DuckDBPyConnection:
    """An in-memory session with a view for each table (named in the SQL text `only`). It takes no lock."""
    connection = duckdb.connect(config={**OFFLINE, "temp_directory": str(store.cache / "duckdb")})
    connection.execute(f"set timezone = {quote_text(timezone)}")
    selects = views(store)
    named = {name: select for name, select in selects.items() if only and name in only.lower()}
    errors = _create_views(connection, named or selects)
    if damaged := [name for name in errors if name in named]:
        require_whole_tables(store, damaged)
        cause = errors[damaged[0]].splitlines()[0]
        raise InputError(store.root / damaged[0], f"it cannot be read ({cause})", "`stc run` builds it again")
    explain(connection, described_tables(store.root.parent), timezone)
    return connection


def column_types(connection: duckdb.DuckDBPyConnection, select: str) -> dict[str, str]:
    rows = connection.sql(select)
    return dict(zip(rows.columns, map(str, rows.types), strict=True))


def explain(connection: duckdb.DuckDBPyConnection, tables: dict[str, Table], timezone: str | None) -> None:
    """Comment on what the current database has of `tables`, and add `local_time`, as a file cannot keep a zone."""
    if timezone:
        connection.execute(f"create macro local_time(instant) as timezone({quote_text(timezone)}, instant)")
    here = "table_catalog = current_database() and table_schema = 'main'"
    listed = connection.sql(f"select table_name, table_type from information_schema.tables where {here}").fetchall()
    for table, kind in ((tables[name], kind.split()[-1]) for name, kind in listed if name in tables):
        name, description = quote_name(table.name), table.description or f"The SQL model {table.name}."
        connection.execute(f"comment on {kind} {name} is {quote_text(description)}")
        with suppress(duckdb.IOException):  # a run may be removing the table
            for column, comment in column_comments(table, column_types(connection, f"from {name}"), timezone).items():
                connection.execute(f"comment on column {name}.{quote_name(column)} is {quote_text(comment)}")


def require_whole_tables(store: Store, tables: list[str]) -> None:
    """Name the damaged file, if a query over these tables has failed because of one."""
    store.require_whole((table, day) for table in tables for day in (None, NO_DAY, *store.days(table)))


def _create_views(connection: duckdb.DuckDBPyConnection, selects: dict[str, str]) -> dict[str, str]:
    """Returns the errors of the tables left out. A damaged file must not stop the run that would mend it."""
    errors = {}
    for name, select in selects.items():
        try:
            connection.execute(f"create view {quote_name(name)} as {select}")
        except duckdb.Error as error:
            errors[name] = str(error)
    return errors


def refresh_catalog(store: Store) -> None:
    """Bring data/stc.duckdb up to date. A new file is renamed into place, so open sessions never block this."""
    catalog, stamp = store.root / CATALOG_FILE, store.cache / "catalog.sha256"
    store.cache.mkdir(parents=True, exist_ok=True)
    # Under a lock, so that a slow process cannot put an older list of views over a newer one.
    with FileLock(store.cache / "catalog.lock"):
        selects = {name: f"from ({select}) where {_is_original(catalog)}" for name, select in views(store).items()}
        tables, timezone = described_tables(store.root.parent), _timezone(store)
        columns = [_newest_columns(store, name) for name in selects]
        digest = hashlib.sha256(repr([selects, tables, timezone, columns]).encode()).hexdigest()
        if catalog.exists() and stamp.exists() and stamp.read_bytes() == digest.encode():
            return
        stamp.unlink(missing_ok=True)
        with store.replacing(catalog) as draft, duckdb.connect(draft, config=OFFLINE) as connection:
            errors = _create_views(connection, selects)
            connection.begin()  # or each comment would wait for the disk
            explain(connection, tables, timezone)
            connection.commit()
        if not errors:
            store.write_text(stamp, digest)


def _is_original(catalog: Path) -> str:
    """A condition that fails in a copy of the catalog, which would else read the first project's files unnoticed."""
    message = (
        f"This is a copy of {catalog}, which holds no rows and reads that project's files. Run `stc run` in a copied "
        "project, or make a file to hand over with `stc publish city.duckdb`."
    )
    found = f"duckdb_databases() where path in ({quote_text(catalog)}, {quote_text(catalog.resolve())})"
    return f"(select if(count(*) > 0, true, error({quote_text(message)})) from {found})"


def _timezone(store: Store) -> str | None:
    """Not by `open_project`, which may be the caller. A mistake in the settings is for that function to report."""
    with suppress(OSError, ValueError, KeyError):
        return str(tomllib.loads((store.root.parent / "stc.toml").read_text(encoding="utf-8-sig"))["timezone"])
    return None


def _newest_columns(store: Store, table: str) -> list[str]:
    with suppress(OSError, ValueError):
        return list(pq.read_schema(store.path(table, max(store.days(table), default=None))).names)
    return []
