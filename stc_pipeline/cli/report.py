"""stc report"""

from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, local_path, parse_day, warn_if_stale

DayOption = Annotated[
    date | None, typer.Option("--day", parser=parse_day, metavar="DAY", help="Default: the latest with measurements.")
]
TitleOption = Annotated[str | None, typer.Option("--title", metavar="TEXT", help="Default: the project folder's name.")]
LeftOption = Annotated[bool, typer.Option("--drive-on-left", help="Draw each direction on its left.")]
MilesOption = Annotated[bool, typer.Option("--mph", help="Show miles per hour, miles and feet.")]


def report(
    project: ProjectOption = None,
    day: DayOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", callback=local_path, help="Default: report.html in the project.")
    ] = None,
    title: TitleOption = None,
    keeps_left: LeftOption = False,
    in_miles: MilesOption = False,
    basemap: Annotated[
        str | None, typer.Option(metavar="URL", help="Street tiles, with {z}/{x}/{y}. The page then fetches them.")
    ] = None,
    credit: Annotated[str, typer.Option("--basemap-credit", metavar="TEXT", help="What their owner asks for.")] = "",
) -> None:
    """Write a day's corridors, jams and map as one HTML file."""
    from stc_pipeline.project import open_project
    from stc_pipeline.publish.basemap import Basemap
    from stc_pipeline.publish.loading import choose_day
    from stc_pipeline.publish.output import HTML, check_suffix
    from stc_pipeline.publish.report import TABLES_SHOWN, Look, write_report

    if out:
        check_suffix(out, HTML)
    opened = open_project(project)
    look = Look(title or opened.root.name, keeps_left, in_miles, Basemap(basemap, credit) if basemap else None)
    print(write_report(opened, look, day, out))
    warn_if_stale(opened, TABLES_SHOWN, [choose_day(opened, day)])
