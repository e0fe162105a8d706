"""The days that a project has."""

from datetime import date

from stc_pipeline.core.errors import InputError
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.project import SETTINGS_FILE
from stc_pipeline.traces.sources import list_sources


def require_trace_files(pipeline: Pipeline) -> None:
    """A share that is not mounted looks as if every file had been removed, which would empty every day."""
    root, traces = pipeline.project.root, pipeline.project.settings.traces
    if not (pipeline.staged.days or list_sources(root, traces)):
        cause = f"there are no trace files in {', '.join(traces.paths) or 'traces.paths'}"
        raise InputError(root / SETTINGS_FILE, cause, "Put them back or correct traces.paths; no table was changed")


def known_days(pipeline: Pipeline) -> list[date]:
    """Days with traces, and days built before: if their files have gone, their tables must follow."""
    schedule = pipeline.project.settings.schedule
    days = {*pipeline.staged.days, *pipeline.store.days("raw_traces")}
    days |= {day for failure in pipeline.staged.failures for day in failure.days}
    return sorted(day for day in days if (schedule.first_day or day) <= day <= (schedule.last_day or day))
