"""stc forget"""

from datetime import date, datetime
from typing import Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, parse_day, warn
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.zones import zone


def forget(
    before: Annotated[date, typer.Option(parser=parse_day, metavar="DAY", help="The first day to keep whole.")],
    project: ProjectOption = None,
) -> None:
    """Remove every vehicle id from old days, and keep their speeds.

    Those days can never be built again. Your trace files are left for you to delete.
    """
    from stc_pipeline.project import open_project
    from stc_pipeline.tables import forgetting
    from stc_pipeline.tables.registry import open_pipeline

    opened = open_project(project)
    if before > datetime.now(zone(opened.settings.timezone)).date():
        raise StcError(f"{before} is in the future, so days to come could never be built. Give today at the latest.")
    files = forgetting.forget(open_pipeline(opened), before)
    n_days = sum(day < before for day in opened.store.days("completed_speeds"))
    print(f"Days before {before} hold no vehicle ids now. Days whose speeds are kept: {n_days:,}.")
    if files:
        warn(f"trace files that still hold those days: {len(files):,}, such as {files[0]}. Delete them yourself.")
