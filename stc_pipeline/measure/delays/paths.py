"""Steps as the bins that they drove through, and the bins in which each of their two fixes may really have been."""

from typing import NamedTuple

import numpy as np

from stc_pipeline.core.clock import US
from stc_pipeline.core.compiled import Array, inlined, non_allocating_kernel
from stc_pipeline.matching.passes import Routes, Steps
from stc_pipeline.measure.delays.bins import Bins
from stc_pipeline.measure.trackers import ends_by_clock

# A fix stands for four places along the vehicle's path, this many times the GPS noise away, with these chances.
# So a wait at a stop line stays on its approach when the fix has strayed into the next block.
NEAR_SIGMAS, NEAR_CHANCES = (-1.0, -0.33, 0.33, 1.0), (0.16, 0.34, 0.34, 0.16)
N_NEAR = len(NEAR_SIGMAS)
START, END = 0, 1


class Paths(NamedTuple):
    """Steps in order of time. Rows `start[n]:start[n + 1]` are step n's: N_NEAR for each fix, then its route."""

    start: Array
    bin: Array
    metres: Array
    passes: Array
    wait_s: Array
    """The wait that each row has been given so far."""
    step: Array
    """By step from here on: its row in `Steps`."""
    end_s: Array
    seconds: Array
    is_timed: Array
    """[step, START or END]: whether that fix was taken by the clock."""
    speed_ms: Array
    """[step, START or END]: the reported speed, or NaN."""


def build_paths(bins: Bins, steps: Steps, routes: Routes, noise_m: float) -> Paths:
    order, continues = np.argsort(steps.end_us, kind="stable"), steps.continues
    first_row = np.zeros(len(order), np.int64)
    _count_rows(bins, routes, first_row)
    start = np.concatenate([[0], np.cumsum(first_row[order])])
    first_row[order] = start[:-1]
    timed_end = ends_by_clock(steps.vehicle, steps.seconds, steps.metres, follow_fleet=True)
    paths = Paths(
        start,
        np.empty(start[-1], np.int32),
        np.zeros(start[-1], np.float32),
        np.empty(start[-1], np.int32),
        np.zeros(start[-1], np.float32),
        order,
        steps.end_us[order] / US,
        steps.seconds[order],
        np.column_stack([np.roll(timed_end, 1) & continues, timed_end])[order],
        np.column_stack([steps.start_ms, steps.end_ms]).astype(np.float32)[order],
    )
    _fill_routes(bins, routes, first_row, paths)
    trip_start = routes.start[:-1][~continues]
    trips = np.column_stack([trip_start, np.append(trip_start, len(routes.segment))[1:] - 1])[np.cumsum(~continues) - 1]
    _fill_fixes(bins, routes, trips, noise_m, first_row, paths)
    return paths


@inlined
def _span(bins: Bins, routes: Routes, leg: int) -> tuple[float, float, int, int]:
    """A leg's start and end in bins, and the first and last bins that it touches."""
    segment = routes.segment[leg]
    start = bins.origin[segment] + routes.from_m[leg] * bins.per_metre[segment]
    end = start + routes.metres[leg] * bins.per_metre[segment]
    first = min(int(start), bins.last[segment])
    return start, end, first, max(min(int(end - 1e-4), bins.last[segment]), first)


@non_allocating_kernel
def _count_rows(bins: Bins, routes: Routes, count: Array) -> None:
    for step in range(len(count)):
        count[step] = 2 * N_NEAR
        for leg in range(routes.start[step], routes.start[step + 1]):
            _, _, first, last = _span(bins, routes, leg)
            count[step] += last - first + 1


@non_allocating_kernel
def _fill_routes(bins: Bins, routes: Routes, first_row: Array, paths: Paths) -> None:
    for step in range(len(first_row)):
        row = first_row[step] + 2 * N_NEAR
        for leg in range(routes.start[step], routes.start[step + 1]):
            start, end, first, last = _span(bins, routes, leg)
            for at in range(first, last + 1):
                share = (end if at == last else at + 1) - (start if at == first else at)
                paths.bin[row], paths.metres[row], paths.passes[row] = at, share * bins.length_m[at], routes.passes[leg]
                row += 1


@non_allocating_kernel
def _fill_fixes(bins: Bins, routes: Routes, trips: Array, noise_m: float, first_row: Array, paths: Paths) -> None:
    """`trips` has the first and last leg of each step's trip."""
    for step in range(len(first_row)):
        for side in (START, END):
            for near in range(N_NEAR):
                leg = routes.start[step + side] - side
                along = side * routes.metres[leg] + NEAR_SIGMAS[near] * noise_m
                while along < 0 and leg > trips[step, 0]:
                    leg -= 1
                    along += routes.metres[leg]
                while along > routes.metres[leg] and leg < trips[step, 1]:
                    along -= routes.metres[leg]
                    leg += 1
                start, _, first, last = _span(bins, routes, leg)
                at = int(start + along * bins.per_metre[routes.segment[leg]])
                row = first_row[step] + side * N_NEAR + near
                paths.bin[row], paths.passes[row] = min(max(at, first), last), routes.passes[leg]
