"""stc publish"""

from typing import Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, warn, warn_if_stale
from stc_pipeline.core.errors import StcError


def publish(
    destination: Annotated[
        str, typer.Argument(metavar="DESTINATION", help="A file such as city.duckdb, a folder, or s3://BUCKET/FOLDER.")
    ],
    project: ProjectOption = None,
    days: Annotated[
        str | None, typer.Option("--days", metavar="DAYS", help="DAY..DAY, weekday or weekend. Default: all.")
    ] = None,
    tables: Annotated[
        list[str] | None,
        typer.Option("--tables", metavar="NAMES", help="Tables, between commas. Default: the results and the marts."),
    ] = None,
) -> None:
    """Write tables for colleagues, with nothing personal.

    A later call writes what has changed, and removes the days and tables that are no longer chosen.
    """
    from stc_pipeline.project import open_project
    from stc_pipeline.publish.handover.choosing import choose
    from stc_pipeline.publish.handover.command import publish_tables

    names = [name.strip() for given in tables or () for name in given.split(",") if name.strip()]
    if tables and not names:
        raise StcError("--tables names no table. Write it as --tables road_segments,hourly_speeds.")
    opened = open_project(project)
    choice = choose(opened, names, days)
    changes = publish_tables(opened, choice, destination)
    for note in choice.notes:
        warn(note)
    published = [table.name for table in choice.partitions]
    dated = sorted({day for its_days in choice.partitions.values() for day in its_days if day})
    print(f"{destination}: {', '.join(published)}")
    print(f"Days: {len(dated):,}. Files written: {changes.n_written:,}. Files removed: {changes.n_removed:,}.")
    warn_if_stale(opened, published, dated)
