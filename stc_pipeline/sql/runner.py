"""Run one SQL model in DuckDB, test its result, and store it like any other table."""

import glob
import json
from datetime import date
from itertools import pairwise
from pathlib import Path

import duckdb

from stc_pipeline.core.errors import InputError
from stc_pipeline.sql.assertions import RESULT, tests_of
from stc_pipeline.sql.models import REFS_SCHEMA, Model
from stc_pipeline.store.catalog import OFFLINE, empty_select, quote_name, quote_text, read_partitions
from stc_pipeline.store.partitions import BUILD_KEY, Store
from stc_pipeline.store.schemas import TABLES

FAILURES = "failed_tests"
ROWS_PER_PART = 3_000_000
# A daily model mostly sums cells into far fewer rows.
DAILY_PART_FACTOR = 6
MB_PER_THREAD = 250


def select_stored(store: Store, table: str, days: list[date] | None = None) -> str:
    """A SELECT over some days of a daily table, or over a table without days."""
    if days is not None:
        return read_partitions([store.path(table, day) for day in days])
    if table in TABLES and TABLES[table].group == "live" and not store.path(table).exists():
        return empty_select(table)
    return f"select * from read_parquet({quote_text(glob.escape(str(store.path(table))))}, hive_partitioning = false)"


def select_no_days(store: Store, table: str, models: dict[str, Model]) -> str:
    """What a model reads in a project without days. A daily model's columns are those of its query over no rows."""
    if not (TABLES[table] if table in TABLES else models[table].table).is_daily:
        return select_stored(store, table)
    if table in TABLES:
        return empty_select(table)
    with duckdb.connect(config=OFFLINE) as session:
        session.execute(f"create schema {REFS_SCHEMA}")
        run_model(session, models[table], {ref: select_no_days(store, ref, models) for ref in models[table].refs})
        columns = [
            f"null::{kind} as {quote_name(name)}" for name, kind, *_ in session.sql(f"describe {RESULT}").fetchall()
        ]
    return f"select {', '.join(columns)}, null::date as day where false"


def open_session(timezone: str, threads: int, spill: Path) -> duckdb.DuckDBPyConnection:
    config = {**OFFLINE, "temp_directory": str(spill)}
    session = duckdb.connect(config=config | ({"threads": threads} if threads else {}))
    session.execute(f"set timezone = {quote_text(timezone)}")
    session.execute("set enable_progress_bar = false")  # it would be drawn on stdout
    session.execute(f"create schema {REFS_SCHEMA}")
    return session


def run_in_little_memory(session: duckdb.DuckDBPyConnection, model: Model, sources: dict[str, str]) -> dict[str, int]:
    """`run_model`, spilling to disk beyond a modest size. A query that cannot spill gets all the memory there is."""
    threads = session.execute("select current_setting('threads')").fetchall()[0][0]
    session.execute(f"set memory_limit = '{MB_PER_THREAD * max(threads, 2)}MB'")
    try:
        return run_model(session, model, sources)
    except InputError as error:
        if not isinstance(error.__context__, duckdb.OutOfMemoryException):
            raise
        session.execute("reset memory_limit")
        return run_model(session, model, sources)
    finally:
        session.execute("reset memory_limit")


def run_model(session: duckdb.DuckDBPyConnection, model: Model, sources: dict[str, str]) -> dict[str, int]:
    """Leave the model's rows in the table RESULT, given a SELECT for each ref. Returns the rows failing each test."""
    _set_refs(session, sources)
    doing = "the query failed"
    try:
        statements = session.extract_statements(model.sql)
        if [statement.type for statement in statements] != [duckdb.StatementType.SELECT]:
            raise InputError(model.file, "a model must be exactly one SELECT", "Use CTEs, or split it into models")
        # On the same line, so that DuckDB's line numbers are the file's.
        session.execute(f"create or replace view model as {model.sql}")
        select = f"select {_picks(session, model)} from model"
        if model.spec.split_by:
            rows_per_part = ROWS_PER_PART * (DAILY_PART_FACTOR if model.spec.daily else 1)
            _fill_by_parts(session, select, sources, model.spec.split_by, rows_per_part)
        else:
            session.execute(f"create or replace table {RESULT} as {select}")
        failures = {}
        for test in tests_of(model.spec):
            doing = f"testing that {test.claim} failed"
            if count := session.execute(test.query).fetchall()[0][0]:
                failures[test.claim] = count
        return failures
    except duckdb.Error as error:
        detail = str(error).replace("create or replace view model as ", "").replace(f"{REFS_SCHEMA}.", "")
        cause = " ".join(line.strip() for line in detail.splitlines() if line.strip(" ^"))
        is_unknown_table = isinstance(error, duckdb.CatalogException) and "Table with name" in cause
        fix = "Read other tables as {{ ref('name') }}" if is_unknown_table else "Mend that and run again"
        raise InputError(model.file, f"{doing}: {cause}", fix) from None


def _set_refs(session: duckdb.DuckDBPyConnection, sources: dict[str, str]) -> None:
    for name, select in sources.items():
        session.execute(f"create or replace view {REFS_SCHEMA}.{quote_name(name)} as {select}")


def _fill_by_parts(
    session: duckdb.DuckDBPyConnection, select: str, sources: dict[str, str], column: str, rows_per_part: int
) -> None:
    """Percentiles cannot spill to disk, so the refs that have `column` are fed to the query a part at a time."""
    divisible = {name: source for name, source in sources.items() if column in session.sql(source).columns}
    rows = sum(session.execute(f"select count(*) from ({source})").fetchall()[0][0] for source in divisible.values())
    key, n_parts = quote_name(column), 1 + rows // rows_per_part
    # Ranges, so that a part of a table that is in this order reads only its own row groups.
    values = f"select distinct {key} from ({next(iter(divisible.values()), 'select null as ' + key)})"
    shares = [part / n_parts for part in range(1, n_parts)]
    cuts = (
        shares and session.execute(f"select quantile_disc({key}, ?) from ({values})", [shares]).fetchall()[0][0]
    ) or []
    for part, ends in enumerate(pairwise([None, *cuts, None])):
        session.execute("set variable low = ?", [ends[0]])
        session.execute("set variable high = ?", [ends[1]])
        within = (f"{key} >= getvariable('low')", f"{key} < getvariable('high')")
        is_in_part = " and ".join(test for test, end in zip(within, ends, strict=True) if end is not None) or "true"
        if part == 0:
            is_in_part += f" or {key} is null"
        _set_refs(session, {name: f"from ({source}) where {is_in_part}" for name, source in divisible.items()})
        session.execute(f"insert into {RESULT} {select}" if part else f"create or replace table {RESULT} as {select}")
    _set_refs(session, divisible)


def _picks(session: duckdb.DuckDBPyConnection, model: Model) -> str:
    described = session.execute("describe model").fetchall()
    # A daily table gets its day from its folder.
    types = {name: kind for name, kind, *_ in described if not (model.spec.daily and name.lower() == "day")}
    named = [*model.spec.columns, *model.spec.unique, *filter(None, [model.spec.split_by])]
    if missing := [name for name in named if name not in types]:
        cause = f"its YAML file names the column {missing[0]}, but the query gives {', '.join(types)}"
        raise InputError(model.file, cause, "Make the two agree")
    picks = []
    for name, kind in types.items():
        column = model.spec.columns.get(name)
        # A sum of integers is a HUGEINT, which Parquet could only keep as a float.
        wanted = (column and column.type) or ("BIGINT" if kind == "HUGEINT" else None)
        picks.append(f"cast({quote_name(name)} as {wanted}) as {quote_name(name)}" if wanted else quote_name(name))
    return ", ".join(picks)


def write_result(
    session: duckdb.DuckDBPyConnection, draft: Path, inputs: dict[str, str], failures: dict[str, int]
) -> None:
    write_table(session, RESULT, draft, inputs, {FAILURES: failures} if failures else {})


def write_table(
    session: duckdb.DuckDBPyConnection, table: str, draft: Path, inputs: dict[str, str], stats: dict[str, object]
) -> None:
    """With the footer that `Store.writer` gives. DuckDB writes in parallel, and keeps every type a model can have."""
    build = json.dumps({"inputs": inputs, "stats": stats})
    footer = f"kv_metadata {{{BUILD_KEY.decode()}: {quote_text(build)}}}"
    # Dictionaries help only where few values repeat; trying large ones costs half as much time again.
    layout = "format parquet, compression zstd, compression_level 1, dictionary_size_limit 1000"
    session.execute(f"copy {table} to {quote_text(draft)} ({layout}, {footer})")
