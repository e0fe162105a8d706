"""stc ui"""

from datetime import date
from typing import TYPE_CHECKING, Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, warn
from stc_pipeline.core.errors import StcError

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
    _warn_of_archive(opened, _look_at_traces(opened))
    serve(opened, port)


def _look_at_traces(project: "Project") -> list[date]:
    """Loading the definitions reads no trace, so their days are found first. The UI starts in an outage too."""
    from stc_pipeline.defs.partitions import quick_pipeline
    from stc_pipeline.tables.registry import open_pipeline
    from stc_pipeline.tables.state.days import known_days

    days = known_days(quick_pipeline(project))
    pipeline = open_pipeline(project, project.settings.schedule.settle_s if days else 0)
    try:
        return known_days(pipeline)
    except StcError as error:
        warn(str(error))
        return days


def _warn_of_archive(project: "Project", days: list[date]) -> None:
    from stc_pipeline.tables.state.days import archive_end

    last = archive_end(days, date.today())
    if last and project.settings.schedule.last_day is None:
        warn(
            f"the traces end on {last}, so the partitions end there and the schedule rests until newer ones come. "
            f"To confirm that this is an archive, set last_day = {last} under [schedule] in stc.toml."
        )
