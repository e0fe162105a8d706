"""STC as published: Shao, Wang and Jiang's recursive completion and next-interval forecast."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from stc_pipeline.core.compiled import Array, available_cores, kernel, non_allocating_kernel
from stc_pipeline.stc.published.correlation import is_flat, moments, solve_vacancy
from stc_pipeline.stc.result import CORRELATED, DEFAULT, HISTORY, MEASURED, Completion

# The size of a region is fixed, not derived from the cores, so that every machine gets the same speeds.
REGION_SEGMENTS = 4096
# Traffic is allowed this much above free flow, or the highest speed measured so far, whichever is more.
TOP_OVER_FREE_FLOW = 1.2


@dataclass(frozen=True)
class Problem:
    speeds: Array
    """[interval, segment], NaN where vacant."""
    upstream: Array
    segment: Array
    """Links in order of segment, then nearest first."""
    lags: Array
    """[row, link]; interval n uses row `lag_row[n]`."""
    lag_row: Array
    free_flow: Array
    past_total: Array
    past_count: Array
    """Sum and number of each segment's speeds measured before the first interval."""
    window: int
    min_neighbours: int


class _Sweep(NamedTuple):
    speeds: Array
    """[segment, interval], so that a window is contiguous."""
    source: Array
    start: Array
    upstream: Array
    region: Array
    initial: Array
    initial_source: Array
    top: Array
    window: int
    min_neighbours: int


def complete_published(problem: Problem, threads: int = 0) -> Completion:
    n_intervals, n_segments = problem.speeds.shape
    speeds = np.array(problem.speeds.T, dtype=np.float64, order="C")
    regions = _regions(problem)
    region = np.empty(n_segments, np.int64)
    for number, members in enumerate(regions):
        region[members] = number
    sweep = _Sweep(
        speeds,
        np.where(np.isnan(speeds), DEFAULT, MEASURED).astype(np.uint8),
        _link_starts(problem),
        problem.upstream.astype(np.int64),
        region,
        np.empty(n_segments),
        np.empty(n_segments, np.uint8),
        problem.free_flow * TOP_OVER_FREE_FLOW,
        problem.window,
        problem.min_neighbours,
    )
    with ThreadPoolExecutor(threads or available_cores()) as pool:
        for now, (mean, has_history) in zip(range(n_intervals), _running_means(problem), strict=True):
            sweep.initial[:] = np.where(has_history, mean, problem.free_flow)
            sweep.initial_source[:] = np.where(has_history, HISTORY, DEFAULT)
            np.fmax(sweep.top, problem.speeds[now], out=sweep.top)
            fill = partial(_fill_region, sweep, problem.lags[problem.lag_row[now]], now)
            list(pool.map(fill, regions) if len(regions) > 1 else map(fill, regions))
    return Completion(speeds.T, sweep.source.T)


def _link_starts(problem: Problem) -> Array:
    return np.searchsorted(problem.segment, np.arange(problem.speeds.shape[1] + 1))


def _running_means(problem: Problem) -> Iterator[tuple[Array, Array]]:
    """The initial rule's history: each segment's mean measured speed before each interval."""
    total, count = problem.past_total.astype(np.float64), problem.past_count.astype(np.float64)
    for row in problem.speeds:
        yield total / np.maximum(count, 1), count > 0
        total, count = total + np.nan_to_num(row), count + ~np.isnan(row)


def _regions(problem: Problem) -> list[Array]:
    """Bands of the network, each well connected inside."""
    n = problem.speeds.shape[1]
    if n <= REGION_SEGMENTS:
        return [np.arange(n)]
    linked = scipy.sparse.csr_array(
        (np.ones(len(problem.segment), bool), (problem.upstream, problem.segment)), shape=(n, n)
    )
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(linked).astype(np.int64)
    return [np.sort(members) for members in np.array_split(order, -(-n // REGION_SEGMENTS))]


@non_allocating_kernel
def _known_neighbours(sweep: _Sweep, lags: Array, now: int, segment: int, upstream: Array, their_lags: Array) -> int:
    """Collect the upstream segments that have a speed now. Another region's count only if measured."""
    count = 0
    for link in range(sweep.start[segment], sweep.start[segment + 1]):
        other = sweep.upstream[link]
        if sweep.region[other] == sweep.region[segment]:
            is_known = not np.isnan(sweep.speeds[other, now])
        else:
            is_known = sweep.source[other, now] == MEASURED
        if is_known:
            upstream[count], their_lags[count] = other, lags[link]
            count += 1
    return count


@kernel
def _fill_region(sweep: _Sweep, lags: Array, now: int, members: Array) -> None:
    """Algorithms 1 and 2 with an explicit stack. A road in progress is skipped, which ends every cycle."""
    most = 1
    for segment in members:
        most = max(most, sweep.start[segment + 1] - sweep.start[segment])
    upstream, their_lags = np.empty(most, np.int64), np.empty(most, np.int64)
    stack, next_link = np.empty(len(members), np.int64), np.full(len(sweep.region), -1, np.int64)
    for root in members:
        stack[0], depth = root, int(np.isnan(sweep.speeds[root, now]))
        while depth:
            segment = stack[depth - 1]
            end = sweep.start[segment + 1]
            if next_link[segment] < 0:
                count = _known_neighbours(sweep, lags, now, segment, upstream, their_lags)
                is_calculable = count >= sweep.min_neighbours or now < sweep.window
                next_link[segment] = end if is_calculable else sweep.start[segment]
            if next_link[segment] < end:
                other = sweep.upstream[next_link[segment]]
                next_link[segment] += 1
                is_ours = sweep.region[other] == sweep.region[segment]
                if is_ours and next_link[other] < 0 and np.isnan(sweep.speeds[other, now]):
                    stack[depth] = other
                    depth += 1
                continue
            speed = np.nan
            if now >= sweep.window:
                count = _known_neighbours(sweep, lags, now, segment, upstream, their_lags)
                top = max(sweep.top[segment], sweep.initial[segment])
                speed = solve_vacancy(sweep.speeds, segment, now, upstream[:count], their_lags, sweep.window, top)
            sweep.speeds[segment, now] = sweep.initial[segment] if np.isnan(speed) else speed
            sweep.source[segment, now] = sweep.initial_source[segment] if np.isnan(speed) else CORRELATED
            depth -= 1


def forecast_published(problem: Problem, completed: Array, threads: int = 0) -> Array:
    """[interval, segment]: row n is predicted from the completed speeds before n; row 0 by the initial rule."""
    speeds = np.array(completed.T, dtype=np.float64, order="C")
    forecast = np.empty(completed.shape)
    mean, has_history = next(_running_means(problem))
    forecast[0] = np.where(has_history, mean, problem.free_flow)
    start, upstream = _link_starts(problem), problem.upstream.astype(np.int64)

    def predict(now: int) -> None:
        _predict(speeds, start, upstream, problem.lags[problem.lag_row[now]], now, problem.window, forecast[now + 1])

    with ThreadPoolExecutor(threads or available_cores()) as pool:
        list(pool.map(predict, range(len(completed) - 1)))
    # A regression on a nearly flat window can extrapolate to any speed at all.
    top = np.maximum(np.maximum.accumulate(completed, axis=0)[:-1], problem.free_flow * TOP_OVER_FREE_FLOW)
    np.clip(forecast[1:], 0, top, out=forecast[1:])
    return forecast


@non_allocating_kernel
def _predict(speeds: Array, start: Array, upstream: Array, lags: Array, now: int, w: int, out: Array) -> None:
    """Regress on each upstream segment with a lag above 0, weighted by c_now squared; without one, persist."""
    for segment in range(len(speeds)):
        total = weights = 0.0
        for link in range(start[segment], start[segment + 1]):
            after = now + 1 - lags[link]
            if lags[link] == 0 or after < w:
                continue
            theirs = speeds[upstream[link]]
            _, mean_x, mean_y, xx, yy, xy = moments(theirs[after - w : after], speeds[segment, now + 1 - w : now + 1])
            if not (is_flat(xx, w) or is_flat(yy, w)):
                weight = xy**2 / (xx * yy)
                total += weight * (mean_y + xy / xx * (theirs[after] - mean_x))
                weights += weight
        out[segment] = total / weights if weights > 1e-12 else speeds[segment, now]
