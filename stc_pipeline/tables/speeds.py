"""completed_speeds, predicted_speeds and pair_correlations."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

import numpy as np
import polars as pl

from stc_pipeline.config.settings import Settings
from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.workers import shared_map
from stc_pipeline.engine.pipeline import Need
from stc_pipeline.measure.pass_correlations import pass_correlations
from stc_pipeline.stc.published.sweep import Problem, complete_published, forecast_published
from stc_pipeline.stc.result import MEASURED, TRAVERSED
from stc_pipeline.tables.matching import in_phase
from stc_pipeline.tables.measurement import lags_of_day, speeds_with_lead
from stc_pipeline.tables.support.builder import GRID, PAIRS, ROADS, TableBuild, table
from stc_pipeline.tables.support.evidence import StoredEvidence, as_evidence
from stc_pipeline.tables.support.grid_writer import Block, blocks_of, completed_block, predicted_block, write_grids
from stc_pipeline.tables.support.network_file import check_cells
from stc_pipeline.tables.support.plus_inputs import (
    Estimates,
    PlusDay,
    calendar_sources,
    stored_strengths,
    stored_sums,
)
from stc_pipeline.tables.support.speed_checks import SPEEDS
from stc_pipeline.tables.support.stored import Network, covered_cells, covered_speeds

WARM_UP_WINDOWS = 3


def plus_needs(history_days: int) -> tuple[Need, ...]:
    yesterday = min(history_days, 1)
    earlier = Need("pace_sums", history_days), Need("probe_evidence", yesterday), Need("model_layers", yesterday)
    return Need("interval_speeds"), *earlier


def _reads(settings: Settings) -> tuple[Need, ...]:
    days = settings.completion.history_days
    if settings.method == "stc":
        return ROADS, PAIRS, Need("interval_speeds", days), Need("lag_tables", min(days, 1))
    return ROADS, PAIRS, *plus_needs(days)


def _settings(settings: Settings) -> tuple[str, ...]:
    own = ("window", "min_neighbours") if settings.method == "stc" else ("look_ahead",)
    return *GRID, "method", *(f"completion.{name}" for name in own)


def covered_totals(
    network: Network, grids: list[DayGrid], until_us: int = 0, n_left_out: int = 0
) -> tuple[Array, Array]:
    """By segment, the sum and count of those days' covered speeds, but for the last intervals before `until_us`."""
    total, count = np.zeros((2, len(network.roads)))
    for grid in grids:
        past = covered_speeds(network, grid)[: grid.n_intervals - n_left_out * (grid.end_us == until_us)]
        total, count = total + np.nansum(past, axis=0, dtype=np.float64), count + np.sum(~np.isnan(past), axis=0)
    return total, count


def published_problem(build: TableBuild) -> tuple[Problem, int]:
    """The day after a replay of the end of the day before, and the row where the day starts."""
    network, settings = build.network, build.settings.completion
    speeds, first = speeds_with_lead(build, WARM_UP_WINDOWS * settings.window)
    grids = [build.pipeline.project.grid(day) for day in build.days_read("interval_speeds")[1:]]
    # The replayed intervals join the history as the sweep passes them.
    total, count = covered_totals(network, grids, until_us=build.grid.start_us, n_left_out=first)
    lag_row = np.maximum(np.arange(len(speeds)) - first, 0) // settings.window
    pairs, free_flow = network.pairs, network.roads.limit_kmh
    links = (pairs.upstream, pairs.segment, lags_of_day(build), lag_row)
    return Problem(speeds, *links, free_flow, total, count, settings.window, settings.min_neighbours), first


def _published(build: TableBuild) -> Iterator[Block]:
    problem, first = published_problem(build)
    done = complete_published(problem, build.threads)
    build.report(3, 4)
    forecast = forecast_published(problem, done.speeds, build.threads)
    for some in blocks_of(np.arange(len(build.network.roads)), build.network.id_ranks, build.grid.n_intervals):
        yield completed_block(some, done.speeds[first:, some].T, done.source[first:, some].T)
        yield predicted_block(some, forecast[first:, some].T)


def plus_problem(build: TableBuild) -> PlusDay:
    network, grid = build.network, build.grid
    # A forecast must not depend on anything later, so it takes the strengths that the day before fitted.
    fitted = dict(stored_strengths(build.store, grid.shifted(-1).day)) if build.has_yesterday("model_layers") else {}
    fitted[None] = stored_strengths(build.store, grid.day)[None]
    inputs = StoredEvidence(network, grid), build.days_read("pace_sums")[1:], build.threads, fitted
    own_sums, has_yesterday = stored_sums(network, grid.day), build.has_yesterday("probe_evidence")
    return PlusDay(network, grid, *inputs, own_sums, has_yesterday, build.settings.calendar)


def _plus(build: TableBuild) -> None:
    """One table after the other, so that only one weighing of the evidence is in memory."""
    network, problem, look_ahead = build.network, plus_problem(build), build.settings.completion.look_ahead
    blocks = list(blocks_of(np.arange(len(network.roads)), network.id_ranks, build.grid.n_intervals))

    def solved(solve: Callable[[Array], Block], part: TableBuild) -> Iterator[Block]:
        with build.store.scratch() as scratch:
            for done, block in enumerate(shared_map(solve, blocks, scratch, build.threads), 1):
                yield block
                part.report(done, len(blocks))

    def completed() -> Iterator[Block]:
        estimates = problem.completing(look_ahead)
        with build.writer("pair_correlations") as out:
            shift = pl.col("interval") + int(estimates.intervals[0])
            parts = (as_evidence(rows.with_columns(shift)) for rows in problem.today.parts())
            out.write(network.with_ids(pass_correlations(estimates.summary.day, parts)))
        marks = np.where(problem.traversed(look_ahead), np.int8(TRAVERSED), np.int8(-1))
        marks[tuple(covered_cells(network, build.grid).select("segment", "interval").to_numpy().T)] = MEASURED
        yield from solved(partial(_completed_block, estimates, marks), in_phase(build, 0, 60))

    def predicted() -> Iterator[Block]:
        yield from solved(partial(_predicted_block, problem.forecasting()), in_phase(build, 60, 100))

    write_grids(build, chain(completed(), predicted()))


def _completed_block(estimates: Estimates, marks: Array, segments: Array) -> Block:
    """`marks` has the source of each cell with evidence of its own, and -1 for the others."""
    found, own = estimates.speeds(segments), marks[segments]
    source = np.where(own < 0, found.source, own.view(np.uint8))
    return completed_block(segments, found.kmh, source, found.low_kmh, found.high_kmh, found.jam_probability)


def _predicted_block(estimates: Estimates, segments: Array) -> Block:
    return predicted_block(segments, estimates.forecast(segments))


@table(
    also_writes=("predicted_speeds", "pair_correlations"),
    reads=_reads,
    settings=_settings,
    sources=calendar_sources,
    revision="5",
    checks=SPEEDS,
)
def completed_speeds(build: TableBuild) -> None:
    """Fills every cell of the day, and forecasts each from the intervals before it."""
    check_cells(build.settings, len(build.network.roads), build.pipeline.project.network_path)
    if build.settings.method == "stc":
        with build.writer("pair_correlations"):
            write_grids(build, _published(build))
    else:
        _plus(build)
