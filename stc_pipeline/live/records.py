"""The latest records, read and cleaned as the night's build will read them."""

from datetime import date, timedelta
from typing import NamedTuple

import polars as pl

from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.clock import day_of
from stc_pipeline.core.zones import today
from stc_pipeline.engine.stored import in_shape, no_rows
from stc_pipeline.project import Project
from stc_pipeline.stages.match import MATCHED_COLUMNS
from stc_pipeline.traces.cache.loading import newest_time, read_feeds
from stc_pipeline.traces.cache.staging import known_to_lack, stage
from stc_pipeline.traces.sources import Source, polled_day


class Recent(NamedTuple):
    rows: pl.DataFrame
    """As in raw_traces."""
    newest_us: int | None
    """The time of the newest record of today or yesterday."""
    faults: list[str]


def recent_records(project: Project, since_us: int, until_us: int) -> Recent:
    """A tick parses into a cache of its own, so that it neither waits for `stc run` nor takes files from under it."""
    store, traces, timezone = project.store, project.settings.traces, project.settings.timezone
    last_day = day_of(until_us, timezone)
    days: list[date] = [last_day - timedelta(1), last_day]
    # Rows dated in the future are rejected, so a tracker with a wrong clock does not make an old file a recent one.
    lacks_recent_rows = known_to_lack(store.trace_cache, days[0], max(last_day, today(timezone)))

    def is_old(source: Source) -> bool:
        """A reply's age is told by its folder, which spares a project of feeds the manifest of all its days."""
        return not polled_day(source.name) and lacks_recent_rows(source)

    where = project.root, traces, timezone, store.live_trace_cache
    polled_from = day_of(project.grid(days[0]).start_us, "UTC")
    staged = stage(*where, first_day=store.forgotten_before(), passes_over=is_old, polled_from=polled_from)
    feeds = [feed for day in days for feed in staged.feeds(day)]
    chunks = read_feeds(feeds, store.live_trace_cache, traces.max_speed_kmh, 10**9, (since_us, until_us))
    columns = [*MATCHED_COLUMNS, *(KEPT + name for name in traces.kept)]
    parts = (good.rename(lambda name: name.removeprefix(KEPT)) for good, _ in chunks)
    rows = pl.concat(in_shape(part, "raw_traces", columns) for part in (no_rows("raw_traces"), *parts)).rechunk()
    newest_us = rows["recorded_at"].dt.epoch("us").max() or newest_time(feeds, since_us)
    faults = [failure.message for failure in staged.failures if not failure.days or max(failure.days) >= days[0]]
    return Recent(rows, None if newest_us is None else int(str(newest_us)), faults)
