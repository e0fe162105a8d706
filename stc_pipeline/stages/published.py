"""From covered speeds and lags to estimates, by the method as published."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from stc_pipeline.config.settings import Settings
from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.measure import lags
from stc_pipeline.stages.blocks import Block, blocks_of, completed_block, predicted_block
from stc_pipeline.stages.network import Network
from stc_pipeline.stc.published.sweep import Problem, complete_published, forecast_published

WARM_UP_WINDOWS = 3


def speed_matrix(network: Network, grid: DayGrid, covered: pl.DataFrame) -> Array:
    """[interval, segment], NaN where not covered."""
    speeds = np.full((grid.n_intervals, len(network.roads)), np.nan, np.float32)
    speeds[covered["interval"].to_numpy(), covered["segment"].to_numpy()] = covered["speed_kmh"].to_numpy()
    return speeds


def lag_matrix(
    network: Network, grid: DayGrid, window: int, tracked: pl.DataFrame, tracked_before: pl.DataFrame | None = None
) -> Array:
    """[window + 1, pair], as `lags_by_window` gives them, starting from how the day before ended."""
    recent = lags.free_flow_lags(network.roads.graph, network.pairs, grid.interval_s)
    if tracked_before is not None:
        last = tracked_before.unique("pair", keep="last")
        recent[last["pair"].to_numpy()] = np.minimum(last["lag_intervals"].to_numpy(), lags.MAX_LAG)
    return lags.lags_by_window(tracked, recent, -(-grid.n_intervals // window))


def add_covered(total: Array, count: Array, speeds: Array) -> tuple[Array, Array]:
    """By segment, the sum and the count of covered speeds, with those of one more day."""
    return total + np.nansum(speeds, axis=0, dtype=np.float64), count + np.sum(~np.isnan(speeds), axis=0)


def published_problem(
    network: Network,
    settings: Settings,
    grid: DayGrid,
    speeds: Array,
    lags_by_window: Array,
    history: Iterable[tuple[DayGrid, Array]],
) -> tuple[Problem, int]:
    """The day after a replay of the end of the day before, and the row where the day starts.

    `speeds`, and those of each earlier day in `history`, are as `speed_matrix` gives them.
    """
    window, first = settings.completion.window, 0
    total, count = np.zeros((2, len(network.roads)))
    for earlier, past in history:
        if earlier.end_us == grid.start_us:
            # The replayed intervals join the history as the sweep passes them.
            first = min(WARM_UP_WINDOWS * window, len(past))
            past, speeds = past[:-first], np.concatenate([past[-first:], speeds])
        total, count = add_covered(total, count, past)
    lag_row = np.maximum(np.arange(len(speeds)) - first, 0) // window
    links = network.pairs.upstream, network.pairs.segment, lags_by_window, lag_row
    free_flow = network.roads.limit_kmh
    return Problem(speeds, *links, free_flow, total, count, window, settings.completion.min_neighbours), first


def published_blocks(network: Network, grid: DayGrid, problem: Problem, first: int, threads: int) -> Iterator[Block]:
    """The blocks of completed_speeds, and then those of predicted_speeds."""
    done = complete_published(problem, threads)
    for some in blocks_of(network, grid):
        yield completed_block(some, done.speeds[first:, some].T, done.source[first:, some].T)
    forecast = forecast_published(problem, done.speeds, threads)
    for some in blocks_of(network, grid):
        yield predicted_block(some, forecast[first:, some].T)
