"""stc ui"""

from datetime import date
from typing import TYPE_CHECKING, Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, warn

if TYPE_CHECKING:
    from stc_pipeline.project import Project


def ui(
    project: ProjectOption = None,
    port: Annotated[int, typer.Option(min=1, max=65535, help="Port on 127.0.0.1.")] = 3000,
) -> None:
    """Start Dagster's web UI, daily schedule and sensor."""
    from stc_pipeline.hosting.serve import serve
    from stc_pipeline.project import open_project

    opened = open_project(project)
    _warn_of_archive(opened)
    serve(opened, port)


def _warn_of_archive(project: "Project") -> None:
    from stc_pipeline.defs.partitions import quick_pipeline
    from stc_pipeline.tables.days import archive_end, known_days

    last = archive_end(known_days(quick_pipeline(project)), date.today())
    if last and project.settings.schedule.last_day is None:
        warn(
            f"the traces end on {last}, so the partitions end there and the schedule rests until newer ones come. "
            f"To confirm that this is an archive, set last_day = {last} under [schedule] in stc.toml."
        )
