"""The latest records, read and cleaned as the night's build will read them."""

from collections import Counter
from collections.abc import Callable
from datetime import date, timedelta
from typing import NamedTuple

import polars as pl

from stc_pipeline.config.fleets import Fleet
from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.clock import day_of
from stc_pipeline.core.zones import today
from stc_pipeline.engine.stored import in_shape, no_rows
from stc_pipeline.measure.selection import fleet_numbers
from stc_pipeline.project import Project
from stc_pipeline.stages.match import MATCHED_COLUMNS
from stc_pipeline.traces.cache.loading import newest_time, read_feeds
from stc_pipeline.traces.cache.staging import known_to_lack
from stc_pipeline.traces.fleets import cache_of, clash_warnings, count_clashes, stage_fleets
from stc_pipeline.traces.sources import Source, polled_day


class Recent(NamedTuple):
    rows: pl.DataFrame
    """As in raw_traces."""
    newest_us: int | None
    """The time of the newest record of today or yesterday."""
    faults: list[str]
    feeds: pl.DataFrame
    """For each feed that has some of the rows: the columns feed, newest_us and n_records."""


def recent_records(project: Project, since_us: int, until_us: int) -> Recent:
    """A tick parses into a cache of its own, so that it neither waits for `stc run` nor takes files from under it."""
    store, fleets, timezone = project.store, project.settings.all_fleets, project.settings.timezone
    last_day = day_of(until_us, timezone)
    days: list[date] = [last_day - timedelta(1), last_day]

    def old_files(fleet: Fleet) -> Callable[[Source], bool]:
        # Rows dated in the future are rejected, so a tracker with a wrong clock does not make an old file a recent one.
        lacks_recent_rows = known_to_lack(cache_of(store.trace_cache, fleet), days[0], max(last_day, today(timezone)))
        # A reply's age is told by its folder, which spares a project of feeds the manifest of all its days.
        return lambda source: not polled_day(source.name) and lacks_recent_rows(source)

    where = project.root, fleets, timezone, store.live_trace_cache
    polled_from = day_of(project.grid(days[0]).start_us, "UTC")
    staged = stage_fleets(*where, old_files, first_day=store.forgotten_before(), polled_from=polled_from)
    feeds = [feed for day in days for feed in staged.feeds(day)]
    chunks = list(
        read_feeds(feeds, store.live_trace_cache, fleets[0].traces.max_speed_kmh, 10**9, (since_us, until_us))
    )
    columns = [*MATCHED_COLUMNS, *(KEPT + name for name in project.settings.kept)]
    parts = (good.rename(lambda name: name.removeprefix(KEPT)) for good, _ in chunks)
    rows = pl.concat(in_shape(part, "raw_traces", columns) for part in (no_rows("raw_traces"), *parts)).rechunk()
    newest_us = rows["recorded_at"].dt.epoch("us").max() or newest_time(feeds, since_us)
    faults = [failure.message for failure in staged.failures if not failure.days or max(failure.days) >= days[0]]
    names = (names for good, bad in chunks for names in (good["trace_file"], bad["source_file"]))
    clashes = sum((count_clashes(bad) for _, bad in chunks), Counter[str]())
    faults += clash_warnings(fleets, clashes, [row for each in names for row in each.value_counts().rows()])
    return Recent(rows, None if newest_us is None else int(str(newest_us)), faults, _by_feed(chunks, fleets))


def _by_feed(chunks: list[tuple[pl.DataFrame, pl.DataFrame]], fleets: list[Fleet]) -> pl.DataFrame:
    columns = ["trace_file", "vehicle_id", "recorded_at"]
    files = pl.concat(rows.select(columns) for rows in (no_rows("raw_traces"), *(good for good, _ in chunks)))
    files = files.group_by("trace_file").agg(pl.first("vehicle_id"), pl.max("recorded_at").dt.epoch("us"), pl.len())
    names = [
        file.split("/")[1] if polled_day(file) else fleets[number].name or "traces"
        for file, number in zip(files["trace_file"], fleet_numbers(files["vehicle_id"], fleets), strict=True)
    ]
    return files.group_by(feed=pl.Series(names, dtype=pl.String)).agg(
        newest_us=pl.max("recorded_at"), n_records=pl.sum("len")
    )
