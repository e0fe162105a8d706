"""All of a project's Dagster definitions."""

import re
import warnings
from datetime import date
from pathlib import Path

import dagster as dg

from stc_pipeline.core.errors import StcError
from stc_pipeline.defs.assets import project_assets, source_assets
from stc_pipeline.defs.automation import daily_schedule, trace_sensor
from stc_pipeline.defs.live import live_assets, live_sensor
from stc_pipeline.defs.location import JOB, Location
from stc_pipeline.defs.partitions import partitions, quick_pipeline
from stc_pipeline.project import Project, open_project


def load_definitions(project_dir: str | Path, key_prefix: str | None = None) -> dg.Definitions:
    """A project's assets, job, schedule and sensor, to merge with your own. It sets no default executor.

    `key_prefix` goes before each asset's key and every other name, so that several projects can share a code location.
    """
    if key_prefix is not None and not re.fullmatch(r"[A-Za-z0-9_]+", key_prefix):
        raise StcError(f"key_prefix is {key_prefix!r}. Use only letters, digits and _, as in 'san_francisco'.")
    project = open_project(Path(project_dir))
    return _definitions(project, Location(project.root, key_prefix, is_alone=False), ())


def build_definitions(project: Project, also: tuple[date, ...] = ()) -> dg.Definitions:
    """For a code location of its own. `also` are days that must be partitions whether they have traces or not."""
    return _definitions(project, Location(project.root), also)


def build_job(root: str, days: list[str]) -> dg.JobDefinition:
    """The job as another process, such as a Dask worker, rebuilds it."""
    return build_definitions(open_project(Path(root)), tuple(map(date.fromisoformat, days))).resolve_job_def(JOB)


def _definitions(project: Project, location: Location, also: tuple[date, ...]) -> dg.Definitions:
    pipeline, executor = quick_pipeline(project), _executor(project)
    days = partitions(pipeline, also)
    # Checks by partition are a preview in this release of Dagster, which the project pins.
    with warnings.catch_warnings(action="ignore", category=dg.PreviewWarning):
        assets = project_assets(location, pipeline, days)
    job = dg.define_asset_job(
        location.name(JOB),
        dg.AssetSelection.assets(*assets),
        description="Every table of one day, and the tables that have no day.",
        executor_def=executor,
    )
    is_live = project.settings.is_live
    return dg.Definitions(
        assets=[
            *source_assets(location, project),
            *assets,
            *([live_assets(location, pipeline.step_of["live_speeds"])] if is_live else []),
        ],
        jobs=[job],
        schedules=[daily_schedule(project, location)],
        sensors=[trace_sensor(project, location), *([live_sensor(project, location)] if is_live else [])],
        executor=executor if location.is_alone else None,
    )


def _executor(project: Project) -> dg.ExecutorDefinition:
    address = project.settings.execution.dask_scheduler
    if address is None:
        # A run has a process to itself already; one for each step would only repeat the start-up.
        return dg.in_process_executor
    from stc_pipeline.defs.dask import dask_executor

    return dask_executor(address)
