"""stc sql"""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from stc_pipeline.cli.common import ProjectOption
from stc_pipeline.cli.tables import Format, FormatOption, print_rows
from stc_pipeline.errors import StcError


def sql(
    query: Annotated[str, typer.Argument(help="DuckDB SQL. Try: show tables")],
    project: ProjectOption = None,
    style: FormatOption = Format.table,
) -> None:
    """Query the outputs. Times are shown in the project's time zone."""
    import duckdb

    from stc_pipeline.project import open_project
    from stc_pipeline.store.catalog import connect

    opened = open_project(project)

    def rows(result: duckdb.DuckDBPyRelation) -> Iterator[tuple[Any, ...]]:
        while batch := result.fetchmany(10_000):
            yield from batch

    try:
        with connect(opened.store, opened.settings.timezone, only=query) as connection:
            if (result := connection.sql(query)) is None:
                return
            # By position, since names may repeat. FLOAT goes by way of text so that 45.7 stays 45.7.
            casts = {"FLOAT": "::varchar::double", "GEOMETRY": "::varchar"}
            picks = [f"#{at}{casts.get(str(kind).split('(')[0], '')}" for at, kind in enumerate(result.types, 1)]
            print_rows(result.columns, rows(result.project(", ".join(picks))), style)
    except duckdb.Error as error:
        raise StcError(f"the query failed: {error}\n`show tables` and `describe TABLE` say what there is.") from None
