"""All of a project's Dagster definitions."""

import math
import warnings
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import dagster as dg

from stc_pipeline.defs.assets import asset_of
from stc_pipeline.defs.automation import JOB, daily_schedule, trace_sensor
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.project import Project, open_project
from stc_pipeline.tables.days import known_days
from stc_pipeline.tables.registry import open_pipeline

# Checks by partition are a preview in this release of Dagster, which the project pins.
warnings.filterwarnings("ignore", category=dg.PreviewWarning)
warnings.filterwarnings("ignore", category=dg.BetaWarning)


def partitions(pipeline: Pipeline, also: tuple[date, ...] = ()) -> dg.DailyPartitionsDefinition:
    """From the first day with traces up to today, or to schedule.last_day."""
    settings = pipeline.project.settings
    today = datetime.now(UTC).date()
    days = [*known_days(pipeline), *also]
    last = settings.schedule.last_day
    first = settings.schedule.first_day or min([*days, last or today - timedelta(days=2)])
    # Today is a partition although it has not ended, and so is any later day that has traces.
    ahead = 1 + max((max([*days, today - timedelta(days=1)]) - today).days + 1, 0)
    return dg.DailyPartitionsDefinition(
        start_date=str(first),
        end_date=str(last + timedelta(days=1)) if last else None,
        timezone=settings.timezone,
        end_offset=0 if last and last < today - timedelta(days=1) else ahead,
    )


def _executor(project: Project) -> dg.ExecutorDefinition:
    address = project.settings.execution.dask_scheduler
    if address is None:
        # A run has a process to itself already; one for each step would only repeat the start-up.
        return dg.in_process_executor
    from stc_pipeline.defs.dask import dask_executor

    return dask_executor(address)


def build_definitions(project: Project, also: tuple[date, ...] = ()) -> dg.Definitions:
    """`also` are days that must be partitions whether they have traces or not."""
    # Every run loads these definitions, so they must not parse a file that is still being written.
    pipeline = open_pipeline(project, settle_s=math.inf)
    if not (also or known_days(pipeline)):
        pipeline = open_pipeline(project)
    days = partitions(pipeline, also)
    job = dg.define_asset_job(JOB, description="Every table of one day, and the tables that have no day.")
    return dg.Definitions(
        assets=[asset_of(project.root, step, days) for step in pipeline.steps],
        jobs=[job],
        schedules=[daily_schedule(project)],
        sensors=[trace_sensor(project)],
        executor=_executor(project),
    )


def build_job(root: str, days: list[str]) -> dg.JobDefinition:
    """The job as another process, such as a Dask worker, rebuilds it."""
    return build_definitions(open_project(Path(root)), tuple(map(date.fromisoformat, days))).resolve_job_def(JOB)
