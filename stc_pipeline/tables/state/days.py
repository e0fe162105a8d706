"""The days that a project has."""

from datetime import date

from stc_pipeline.core.errors import InputError, StcError
from stc_pipeline.core.zones import today
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.project import SETTINGS_FILE
from stc_pipeline.store.partitions import Store
from stc_pipeline.traces.sources import missing_folders

ARCHIVE_AFTER_DAYS = 7
# Among the inputs of a day that is still going on. It goes at midnight, which makes the day stale.
NOT_OVER = "day is not over"


def prepare_days(pipeline: Pipeline) -> None:
    """What a command or the sensor does before it asks which days there are."""
    require_trace_files(pipeline)
    pipeline.retention().recut_days()


def require_trace_files(pipeline: Pipeline) -> None:
    """A share that is not mounted looks as if every file had been removed, which would empty every day."""
    root, fleets = pipeline.project.root, pipeline.project.settings.all_fleets
    if wrong := [failure for failure in pipeline.staged.failures if failure.is_of_settings]:
        raise StcError(wrong[0].message)
    missing = [entry for fleet in fleets for entry in missing_folders(root, fleet.traces)]
    if missing and pipeline.staged.n_files:
        cause = f"the folder of {missing[0]} is missing"
        raise InputError(
            root / SETTINGS_FILE, cause, "Put it back, or take it out of traces.paths; no table was changed"
        )
    if not (pipeline.staged.days or pipeline.staged.n_files):
        retention, store = pipeline.retention(), pipeline.store
        days = [day for day in store.days("raw_traces") if getattr(store.read_record("raw_traces", day), "rows", 0)]
        if store.days("completed_speeds") and all(map(retention.has_records, days)):
            return
        paths = ", ".join(path for fleet in fleets for path in fleet.traces.paths)
        cause = f"there are no trace files in {paths or 'traces.paths'}"
        raise InputError(root / SETTINGS_FILE, cause, "Put them back or correct traces.paths; no table was changed")


def known_days(pipeline: Pipeline) -> list[date]:
    """Days with traces, and days built before: if their files have gone, their tables must follow."""
    schedule = pipeline.project.settings.schedule
    days = {*pipeline.staged.days, *pipeline.store.days("raw_traces"), *pipeline.store.days("completed_speeds")}
    days |= {day for failure in pipeline.staged.failures for day in failure.days}
    last = min(schedule.last_day or date.max, today(pipeline.project.settings.timezone))
    return sorted(day for day in days if (schedule.first_day or day) <= day <= last)


def is_partial(store: Store, day: date) -> bool:
    """Whether the day was built before it was over."""
    return NOT_OVER in getattr(store.read_record("raw_traces", day), "inputs", {})


def archive_end(days: list[date], today: date) -> date | None:
    """The last of `days`, if that is so long ago that no more are to be expected."""
    return max(days) if days and (today - max(days)).days > ARCHIVE_AFTER_DAYS else None
