"""Open a project for experiments, and choose the days to run them on."""

from collections.abc import Sequence
from datetime import date
from statistics import median

from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.engine.stored import load_network
from stc_pipeline.evaluation.experiments.variant import Variant, with_settings
from stc_pipeline.project import Project
from stc_pipeline.tables.registry import core_steps


def open_variant(project: Project, days: Sequence[date], history_days: int | None = None) -> tuple[Variant, list[date]]:
    """The project as a variant with nothing changed, and `days` checked, or else the latest full day."""
    pipeline = Pipeline(project, core_steps(project.settings))
    measured = _measured_cells(project)
    for day in days:
        if day not in measured:
            known = f"days from {min(measured)} to {max(measured)} have"
            raise StcError(f"{day} has no measured speeds; {known}. `stc status` lists them.")
    # An archive often ends with a few minutes that spill over midnight.
    full = [day for day, cells in measured.items() if cells >= median(measured.values()) / 2]
    chosen = sorted(set(days)) or full[-1:]
    for day in chosen:
        _require_fresh(pipeline, day)
    settings = project.settings if history_days is None else with_settings(project.settings, history_days=history_days)
    return Variant(pipeline, settings, load_network(project.store)), chosen


def _measured_cells(project: Project) -> dict[date, int]:
    store = project.store
    builds = {day: store.read_record("interval_speeds", day) for day in store.days("interval_speeds")}
    if not (measured := {day: built.rows for day, built in builds.items() if built and built.rows}):
        raise StcError(f"{store.root}: no day has measured speeds. Run `stc run` first.")
    return measured


def _require_fresh(pipeline: Pipeline, day: date) -> None:
    """Late files leave a day's tables consistent with each other. Other settings or another network do not."""
    freshness = Freshness(pipeline)
    for step in pipeline.steps:
        if step.name in ("completed_speeds", "congestion_events"):
            continue
        if changes := freshness.changes_beyond_days(step, day if step.is_daily else None):
            state = "is missing or damaged" if changes == ["not built"] else f"is stale ({', '.join(changes)} changed)"
            raise StcError(f"{step.name} of {day} {state}. Run `stc run` first.")
