"""The days of a project, as Dagster's partitions."""

from datetime import UTC, date, datetime, timedelta
from functools import cached_property
from pathlib import Path

import dagster as dg

from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.project import Project, open_project
from stc_pipeline.tables.registry import open_pipeline
from stc_pipeline.tables.state.days import archive_end, known_days
from stc_pipeline.traces.cache.staging import Staged
from stc_pipeline.traces.fleets import last_staged_fleets


def day_partitions(project_dir: str | Path) -> dg.DailyPartitionsDefinition:
    """The partitions of the project's daily tables, for assets that depend on them day by day."""
    return partitions(quick_pipeline(open_project(Path(project_dir))))


class _LastSeen(Pipeline):
    @cached_property
    def staged(self) -> Staged:
        return last_staged_fleets(
            self.project.settings.all_fleets, self.project.settings.timezone, self.store.trace_cache
        )


def quick_pipeline(project: Project) -> Pipeline:
    """Knows the traces as they were last read, and lists and parses none, so that no outage keeps it from loading."""
    return _LastSeen(project, open_pipeline(project).steps)


def partitions(pipeline: Pipeline, also: tuple[date, ...] = ()) -> dg.DailyPartitionsDefinition:
    """From the first day with traces up to today, or to the end of an archive. If none is known, the last few."""
    settings, today = pipeline.project.settings, datetime.now(UTC).date()
    days = [*known_days(pipeline), *also]
    last = settings.schedule.last_day or archive_end(days, today)
    first = settings.schedule.first_day or min([*days, last or today - timedelta(days=2)])
    # Today is a partition although it has not ended, and so is any later day that has traces.
    ahead = 1 + max((max([*days, today - timedelta(days=1)]) - today).days + 1, 0)
    return dg.DailyPartitionsDefinition(
        start_date=str(first),
        end_date=str(last + timedelta(days=1)) if last else None,
        timezone=settings.timezone,
        end_offset=0 if last and last < today - timedelta(days=1) else ahead,
    )
