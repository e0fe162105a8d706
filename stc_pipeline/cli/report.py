"""stc report"""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, parse_day

if TYPE_CHECKING:
    from stc_pipeline.project import Project

DayOption = Annotated[
    date | None, typer.Option("--day", parser=parse_day, metavar="DAY", help="Default: the latest with measurements.")
]


def report(
    project: ProjectOption = None,
    day: DayOption = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: report.html in the project.")] = None,
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="Default: the project folder's name.")] = None,
    keeps_left: Annotated[bool, typer.Option("--drive-on-left", help="Draw each direction on its left.")] = False,
) -> None:
    """Write a day's speed map as one HTML file that needs no network."""
    from stc_pipeline.project import open_project

    print(write_report(open_project(project), day, out, title, keeps_left))


def write_report(
    project: "Project",
    day: date | None = None,
    out: Path | None = None,
    title: str | None = None,
    keeps_left: bool = False,
) -> Path:
    from stc_pipeline.publish.loading import load_day
    from stc_pipeline.publish.output import output_file
    from stc_pipeline.publish.report import render_report

    file = out or project.root / "report.html"
    with output_file(file) as draft:
        draft.write_text(render_report(project, load_day(project, day), title, keeps_left), encoding="utf-8")
    return file
