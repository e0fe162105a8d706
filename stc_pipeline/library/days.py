"""Run the stages over each day of some traces in turn. What the tables would store is held in memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.config.settings import Settings
from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.engine.stored import in_shape, no_rows
from stc_pipeline.stages import estimate, learn, measure, published
from stc_pipeline.stages.blocks import Block
from stc_pipeline.stages.match import (
    MATCHED_COLUMNS,
    TRACKING_LEAD_S,
    is_in_lead,
    learn_matcher,
    match_records,
    matching_lead_s,
    metres_driven,
    with_lead,
)
from stc_pipeline.stages.network import Network
from stc_pipeline.stages.passes import default_delays, time_passes
from stc_pipeline.stages.timetables import choose_feed, static_feeds
from stc_pipeline.stc.result import SOURCES
from stc_pipeline.traces.cache.staging import Staged


class Day(NamedTuple):
    matched: measure.MatchedDay
    points: pl.DataFrame
    passes: pl.DataFrame
    rejected: pl.DataFrame


def as_stored(table: str, rows: pl.DataFrame) -> pl.DataFrame:
    """With the table's types. Its floats are short, and the next stage must see the very same numbers."""
    return rows.cast({name: kind for name, kind in no_rows(table).schema.items() if name in rows.columns})


def matched_days(staged: Staged, network: Network, settings: Settings, scratch: Path) -> Iterator[Day]:
    columns = [*MATCHED_COLUMNS, *(KEPT + name for name in settings.traces.kept)]
    feeds = static_feeds(Path(settings.traces.gtfs).expanduser()) if settings.traces.gtfs else []
    leads: dict[date, pl.DataFrame] = {}
    for day in staged.days:
        grid, feed = DayGrid(day, settings.timezone, settings.interval_s), choose_feed(day, feeds) if feeds else None
        accepted, rejected = zip(*staged.read_in_full(day, settings.execution.chunk_rows), strict=True)
        named = (rows.rename(lambda name: name.removeprefix(KEPT)) for rows in accepted)
        records = pl.concat(as_stored("raw_traces", in_shape(rows, "raw_traces", columns)) for rows in named)

        matcher = learn_matcher(network, settings, feed, [records], len(records))
        chunks = with_lead([records], leads.get(day))
        found = match_records(matcher, settings, feed, grid, chunks, Path(mkdtemp(dir=scratch)))
        points = as_stored("matched_points", pl.concat(list(found) or [_empty("matched_points", network, columns)]))
        leads = {day + timedelta(1): records.filter(is_in_lead(grid, matching_lead_s(settings)))}

        known = default_delays(network, settings, feed)
        timed = list(time_passes(known, settings, [points], len(points), metres_driven(points), scratch))
        passes = pl.concat([group.passes for group in timed] or [_empty("traversals", network, columns)])
        calls = pl.concat([group.calls for group in timed if len(group.calls)] or [no_rows("stop_calls")])
        vehicles = pl.concat([group.vehicles for group in timed] or [no_rows("vehicle_days")])
        passes, calls = as_stored("traversals", passes), as_stored("stop_calls", calls)
        ratios = measure.fit_group_ratios(network, settings, [passes])
        yield Day(
            measure.MatchedDay(network, settings, grid, vehicles, calls, ratios), points, passes, pl.concat(rejected)
        )


def _empty(table: str, network: Network, columns: list[str]) -> pl.DataFrame:
    kept = [name for name in columns if name.startswith(KEPT)]
    return network.with_rows(in_shape(no_rows(table), table, [*no_rows(table).columns, *kept]))


@dataclass
class _Measured:
    """What later days need of a day. Each method fills its own fields."""

    grid: DayGrid
    covered: pl.DataFrame
    sums: pl.DataFrame | None = None
    layers: pl.DataFrame | None = None
    late_evidence: pl.DataFrame | None = None
    late_points: pl.DataFrame | None = None
    lags: pl.DataFrame | None = None


def completed_days(days: Iterator[Day], settings: Settings, scratch: Path) -> Iterator[tuple[DayGrid, pl.DataFrame]]:
    """Rows of completed_speeds. As in a project, a day learns from those within completion.history_days before it."""
    earlier: list[_Measured] = []
    for day in days:
        grid = day.matched.grid
        today = _Measured(grid, measure.measure_speeds(day.matched, [day.points]).filter("is_covered"))
        yesterday = next((other for other in earlier if other.grid == grid.shifted(-1)), None)
        earlier = [other for other in earlier if (grid.day - other.grid.day).days <= settings.completion.history_days]
        if settings.method == "stc":
            blocks = _published(day, today, yesterday, earlier)
        else:
            blocks = _fleet(day, today, yesterday if earlier else None, earlier, scratch)
        yield grid, pl.concat(_rows(block, grid) for block in blocks if block.table == "completed_speeds")
        earlier.insert(0, today)


def _published(day: Day, today: _Measured, yesterday: _Measured | None, earlier: list[_Measured]) -> Iterator[Block]:
    network, settings, grid = day.matched.network, day.matched.settings, today.grid
    today.lags = measure.measure_lags(
        day.matched, with_lead([day.points], yesterday.late_points if yesterday else None)
    )
    today.late_points = day.points.filter(is_in_lead(grid, TRACKING_LEAD_S))
    lags_before = yesterday.lags if yesterday and earlier else None
    lags = published.lag_matrix(network, grid, settings.completion.window, today.lags, lags_before)
    history = ((other.grid, published.speed_matrix(network, other.grid, other.covered)) for other in earlier)
    speeds = published.speed_matrix(network, grid, today.covered)
    problem, first = published.published_problem(network, settings, grid, speeds, lags, history)
    return published.published_blocks(network, grid, problem, first, settings.execution.threads)


def _fleet(
    day: Day, today: _Measured, yesterday: _Measured | None, earlier: list[_Measured], scratch: Path
) -> Iterator[Block]:
    network, settings, grid = day.matched.network, day.matched.settings, today.grid
    evidence = list(measure.measure_evidence(day.matched, [day.points], [day.passes], len(day.passes), scratch))
    today.late_evidence = pl.concat(evidence).filter(pl.col("interval") >= estimate.first_replayed(grid))
    today.sums = as_stored("pace_sums", learn.sum_paces(network, grid, evidence))
    sums = {other.grid.day: other.sums for other in earlier if other.sums is not None}
    for_fit = [other for other in sums if (grid.day - other).days < settings.completion.history_days]
    history, fit_history = (
        learn.EarlierDays(days, sums.__getitem__, settings.calendar) for days in (list(sums), for_fit)
    )
    today.layers = learn.fit_layers(network, grid, lambda: evidence, fit_history)
    before = (yesterday.late_evidence, yesterday.layers) if yesterday else (None, None)
    problem = estimate.FleetDay(network, grid, lambda: evidence, today.sums, today.layers, history, *before)
    estimates = problem.completing(settings.completion.look_ahead)
    return estimate.completed_blocks(problem, estimates, today.covered, scratch, settings.execution.threads)


def _rows(block: Block, grid: DayGrid) -> pl.DataFrame:
    columns: dict[str, Array] = {name: values.ravel() for name, values in block.columns.items() if values is not None}
    return pl.DataFrame(columns, nan_to_null=True).with_columns(
        segment=np.repeat(block.segments, grid.n_intervals),
        interval_start=np.tile(grid.starts_us(), len(block.segments)),
        source=pl.Series(SOURCES).gather(columns["source"]),
    )
