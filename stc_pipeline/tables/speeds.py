"""completed_speeds, predicted_speeds and pair_correlations."""

from collections.abc import Iterator

import numpy as np

from stc_pipeline.config.settings import Settings
from stc_pipeline.engine.pipeline import Need
from stc_pipeline.stc.published.sweep import Problem, complete_published, forecast_published
from stc_pipeline.stc.result import Completion
from stc_pipeline.tables.builder import GRID, PAIRS, ROADS, TableBuild, table
from stc_pipeline.tables.grid_writer import Block, blocks_of, rounded_block, write_grids
from stc_pipeline.tables.measurement import lags_of_day, speeds_with_lead
from stc_pipeline.tables.network_file import check_cells
from stc_pipeline.tables.plus_inputs import PlusDay, stored_day
from stc_pipeline.tables.plus_regions import solve_day
from stc_pipeline.tables.speed_checks import SPEEDS
from stc_pipeline.tables.stored import covered_speeds

WARM_UP_WINDOWS = 3


def plus_needs(history_days: int) -> tuple[Need, ...]:
    return Need("interval_speeds"), Need("probe_evidence", history_days)


def _reads(settings: Settings) -> tuple[Need, ...]:
    days = settings.completion.history_days
    if settings.method == "stc":
        return ROADS, PAIRS, Need("interval_speeds", days), Need("lag_tables", min(days, 1))
    return ROADS, PAIRS, *plus_needs(days)


def _settings(settings: Settings) -> tuple[str, ...]:
    own = ("window", "min_neighbours") if settings.method == "stc" else ("look_ahead",)
    return *GRID, "method", *(f"completion.{name}" for name in own)


def published_problem(build: TableBuild) -> tuple[Problem, int]:
    """The day after a replay of the end of the day before, and the row where the day starts."""
    network, settings = build.network, build.settings.completion
    speeds, first = speeds_with_lead(build, WARM_UP_WINDOWS * settings.window)
    total, count = np.zeros((2, len(network.roads)))
    for day in build.days_read("interval_speeds")[1:]:
        past = covered_speeds(network, build.pipeline.project.grid(day))
        # The replayed intervals join the history as the sweep passes them.
        past = past[: len(past) - first] if (build.grid.day - day).days == 1 else past
        total, count = total + np.nansum(past, axis=0, dtype=np.float64), count + np.sum(~np.isnan(past), axis=0)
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
        yield rounded_block(
            some, Completion(done.speeds[first:, some], done.source[first:, some]), forecast[first:, some]
        )


def plus_problem(build: TableBuild) -> PlusDay:
    network, grid = build.network, build.grid
    return PlusDay(network, grid, stored_day(network, grid), build.days_read("probe_evidence")[1:], build.threads)


@table(
    also_writes=("predicted_speeds", "pair_correlations"), reads=_reads, settings=_settings, revision="3", checks=SPEEDS
)
def completed_speeds(build: TableBuild) -> None:
    """Fills every cell of the day, and forecasts each from the intervals before it."""
    check_cells(build.settings, len(build.network.roads), build.pipeline.project.network_path)
    with build.store.scratch() as scratch, build.writer("pair_correlations") as out:
        if build.settings.method == "stc":
            blocks = _published(build)
        else:
            blocks, correlations = solve_day(build, scratch)
            out.write(build.network.with_pair_ids(correlations))
        write_grids(build, blocks)
