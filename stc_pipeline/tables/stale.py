"""Whether an answer rests on tables that `stc run` would build again."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import date
from math import inf

from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.engine.reasons import reasons_for
from stc_pipeline.project import Project
from stc_pipeline.store.partitions import RAW
from stc_pipeline.tables.registry import open_pipeline
from stc_pipeline.traces.remote import is_url
from stc_pipeline.traces.sources import missing_folders

# New or touched trace files are read if they are no larger than this together, to see which days they change.
MOST_BYTES = 20_000_000


def why_stale(project: Project, tables: Iterable[str], days: list[date]) -> str | None:
    """The first reason why these tables, or those that they are made from, are out of date on these days."""
    pipeline, has_files = _with_files(project) if days else (open_pipeline(project), False)
    wanted = set(tables)
    freshness = Freshness(pipeline)
    for step in reversed(pipeline.steps):
        if any(table.name in wanted for table in step.outputs):
            wanted |= {step.name, *(need.table for need in step.needs)}
            if days and not step.is_daily:  # such as free flow, which rests on other days too
                days = [*days, *(day for need in step.needs for day in freshness.days_read(need, None))]
    days = [day for day in dict.fromkeys(days) if not project.store.is_forgotten(day)]
    for step in (step for step in pipeline.steps if step.name in wanted):
        for day in days if step.is_daily else [None]:
            # A network file that is out of reach says nothing against the tables.
            with suppress(StcError, OSError):
                if changes := freshness.own_changes(step, day, with_sources=has_files or step.name != RAW):
                    reasons = ", and ".join(reasons_for(changes, None, None))
                    return f"{step.name}{f' of {day}' if day else ''} is stale, since {reasons}"
    if files := pipeline.unsettled:
        return f"{len(files):,} of the trace files, such as {min(files)}, are new or touched"
    return None


def _with_files(project: Project) -> tuple[Pipeline, bool]:
    """The pipeline, and whether it knows the trace files as they are now."""
    # No file has ever settled, so new ones are only listed.
    pipeline, settings = open_pipeline(project, settle_s=inf), project.settings
    # A bucket is slow to list, a share may not be mounted, and a live project always has newer records.
    for traces in (fleet.traces for fleet in settings.all_fleets):
        if settings.is_live or any(map(is_url, traces.paths)) or missing_folders(project.root, traces):
            return pipeline, False
    with suppress(StcError, OSError):
        if pipeline.staged.n_files and 0 < sum(file.stat().st_size for file in pipeline.unsettled) <= MOST_BYTES:
            pipeline = replace(pipeline, settle_s=0, unsettled=set())
        return pipeline, bool(pipeline.staged.n_files) and not pipeline.unsettled
    return pipeline, False
