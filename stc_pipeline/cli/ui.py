"""stc ui"""

import math
from datetime import date
from typing import TYPE_CHECKING, Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, warn

if TYPE_CHECKING:
    from stc_pipeline.project import Project

ARCHIVE_AFTER_DAYS = 7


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
    from stc_pipeline.tables.registry import open_pipeline

    # Only files that have been parsed before count, so that this takes no time.
    last = max(open_pipeline(project, settle_s=math.inf).staged.days, default=date.today())
    if project.settings.schedule.last_day is None and (date.today() - last).days > ARCHIVE_AFTER_DAYS:
        warn(
            f"the traces read so far end on {last}, yet the schedule will add a day every night, and empty days push "
            f"real ones out of the marts. For an archive, set last_day = {last} under [schedule] in stc.toml."
        )
