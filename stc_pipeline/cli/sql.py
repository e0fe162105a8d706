"""stc sql"""

import re
import sys
from datetime import datetime
from pathlib import Path
from shutil import copyfileobj
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stc_pipeline.cli.common import ProjectOption, say
from stc_pipeline.cli.tables import TABLE_ROWS, Format, FormatOption, print_rows
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.zones import zone

if TYPE_CHECKING:
    from duckdb import DuckDBPyRelation


def sql(
    query: Annotated[
        str | None, typer.Argument(metavar="QUERY", help="DuckDB SQL, in quotes. Without it, the tables to start with.")
    ] = None,
    project: ProjectOption = None,
    style: FormatOption = Format.table,
) -> None:
    """Query the outputs. Times are shown in the project's time zone."""
    import duckdb

    from stc_pipeline.project import open_project
    from stc_pipeline.store.catalog import connect, require_whole_tables, views
    from stc_pipeline.store.comments import FIRST_TABLES, described_tables

    opened = open_project(project)
    if query is None:
        tables = described_tables(opened.root)
        rows = [
            (name, tables[name].description.partition(". ")[0].rstrip(".")) for name in FIRST_TABLES if name in tables
        ]
        print_rows(["table", "holds"], rows, style)
        say('Start with these. "show tables" lists all, and duckdb_columns() has a comment on every column.')
        return
    try:
        with connect(opened.store, opened.settings.timezone, only=query) as connection:
            if (result := connection.sql(query)) is not None:
                _print(result, style, opened.settings.timezone)
    except duckdb.Error as error:
        if missing := re.search(r"Table with name (\w+) does not exist", str(error)):
            _require_built(opened.root, missing[1].lower())
        mistakes = duckdb.ParserException, duckdb.BinderException, duckdb.CatalogException, duckdb.ConversionException
        if not isinstance(error, mistakes):
            require_whole_tables(opened.store, [name for name in views(opened.store) if name in query.lower()])
        hint = f"Start with {', '.join(FIRST_TABLES)}. `show tables` and `describe TABLE` say what there is."
        raise StcError(f"the query failed: {error}\n{hint}") from None


def _require_built(root: Path, table: str) -> None:
    """Unlike the pipeline's own tables, a SQL model has no view until it is built."""
    from stc_pipeline.sql.models import FOLDER, load_models

    models = load_models(root / FOLDER)
    if table in models.usable or table in models.broken:
        raise StcError(f"{table} has not been built yet. Run `stc run` first.") from None


def _print(result: "DuckDBPyRelation", style: Format, timezone: str) -> None:
    if style == Format.csv:
        # DuckDB writes millions of rows many times faster than Python does.
        with TemporaryDirectory() as folder:
            file = Path(folder, "rows.csv")
            result.write_csv(str(file), header=True)
            with file.open(encoding="utf-8", newline="") as rows:
                copyfileobj(rows, sys.stdout)
        return
    # By position, since names may repeat. FLOAT goes by way of text so that 45.7 stays 45.7.
    casts = {"FLOAT": "::varchar::double", "GEOMETRY": "::varchar"}
    picks = [f"#{at}{casts.get(str(kind).split('(')[0], '')}" for at, kind in enumerate(result.types, 1)]
    shown = result.limit(TABLE_ROWS + 1) if style == Format.table else result
    found = shown.project(", ".join(picks)).iter_rows()
    print_rows(result.columns, (_on_the_clock(row, timezone) for row in found), style)


def _on_the_clock(value: Any, timezone: str) -> Any:
    """DuckDB hands instants to Python through pytz, whose rules may not be its own."""
    if isinstance(value, list | tuple):
        return type(value)(_on_the_clock(item, timezone) for item in value)
    if isinstance(value, dict):
        return {key: _on_the_clock(item, timezone) for key, item in value.items()}
    is_instant = isinstance(value, datetime) and value.tzinfo and 1970 <= value.year < 2100
    return value.astimezone(zone(timezone)) if is_instant else value
