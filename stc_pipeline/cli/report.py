"""stc report"""

from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, parse_day

DayOption = Annotated[
    date | None, typer.Option("--day", parser=parse_day, metavar="DAY", help="Default: the latest with measurements.")
]


def report(
    project: ProjectOption = None,
    day: DayOption = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: report.html in the project.")] = None,
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="Default: the project folder's name.")] = None,
    keeps_left: Annotated[bool, typer.Option("--drive-on-left", help="Draw each direction on its left.")] = False,
    in_miles: Annotated[bool, typer.Option("--mph", help="Show miles per hour, miles and feet.")] = False,
) -> None:
    """Write a day's speed map as one HTML file that needs no network."""
    from stc_pipeline.project import open_project
    from stc_pipeline.publish.report import Look, write_report

    opened = open_project(project)
    print(write_report(opened, Look(title or opened.root.name, keeps_left, in_miles), day, out))
