"""One sweep over steps in order of time: each step's time is shared out by what all the other steps have shown."""

import math
from typing import NamedTuple

from stc_pipeline.core.compiled import Array, inlined, non_allocating_kernel
from stc_pipeline.measure.delays.paths import END, N_NEAR, NEAR_CHANCES, START, Paths
from stc_pipeline.measure.delays.stops import expected_waits

# Columns of a bin's state. Its usual delay, in seconds a metre, is (WAIT + BIN_PRIOR_S) / (METRES + PRIOR_METRES).
PACE, PRIOR_METRES, WAIT, METRES, RECENT_WAIT, RECENT_METRES, CRUISE_S, CRUISE_M, N_COLUMNS = range(9)
# Sums whose ratio is the relative variance of cruising times.
SQUARED_ERROR, SQUARED_CRUISE = range(2)

MEAN_WAIT_S = 30.0
BIN_PRIOR_S = 30.0
# A jam draws time to itself: waits within this time of a step, beyond twice the usual ones and one long red light.
RECENT_S, CHANCE_FACTOR, RED_LIGHT_S = 600.0, 2.0, 45.0
RECENT_PRIOR_M = 48.0
# A reported speed shows no sign of standing from this share of the cruising speed up.
FREE_SHARE = 0.8
LEAST_STANDING, MOST_STANDING = 0.002, 0.98
# What a timed report adds to the cruising sums, as a share of the time that it stands for.
REPORT_WEIGHT = 0.3
# Fixes also pile up where vehicles cruise slowly. The more cruising times vary, the more a timed fix says: it draws
# this share of its step's cruising time for each unit of relative variance, up to a limit.
PILING, MOST_PILED = 3.0, 0.15
# Fixes closer in time than this share much of their error.
INDEPENDENT_AFTER_S = 10.0
# Steps that cruise for less than this say little of how cruising varies, and one wild step may say no more than that.
SHORT_CRUISE_S, MOST_SQUARED_ERROR = 5.0, 0.5


class Sweep(NamedTuple):
    is_first: bool
    """In the first sweep a step knows only the earlier ones."""
    noise_m: float
    cruise_variance: float
    window: Array
    """The range of steps that are counted as recent. It is kept between calls."""
    spread: Array
    seconds: Array
    """By pass, to add the shares to; or empty."""


@inlined
def _count(paths: Paths, step: int, state: Array, column: int, sign: float) -> None:
    """Add a step's waits and metres to a pair of columns, or take them out."""
    for row in range(paths.start[step], paths.start[step + 1]):
        state[paths.bin[row], column] += sign * paths.wait_s[row]
        state[paths.bin[row], column + 1] += sign * paths.metres[row]


@inlined
def _delay(state: Array, at: int) -> float:
    """Seconds of waiting a metre, now."""
    usual = (state[at, WAIT] + BIN_PRIOR_S) / (state[at, METRES] + state[at, PRIOR_METRES])
    unusual_s = state[at, RECENT_WAIT] - CHANCE_FACTOR * usual * state[at, RECENT_METRES] - RED_LIGHT_S
    return float(usual + unusual_s / (RECENT_PRIOR_M + state[at, RECENT_METRES]) if unusual_s > 0 else usual)


@inlined
def _standing(paths: Paths, step: int, side: int, state: Array, noise_m: float) -> tuple[float, float]:
    """The prior chance that the vehicle stood at a fix, and the cruising pace there. Leaves shares in `wait_s`."""
    first, delay, pace = paths.start[step] + side * N_NEAR, 0.0, 0.0
    for near in range(N_NEAR):
        paths.wait_s[first + near] = NEAR_CHANCES[near] * _delay(state, paths.bin[first + near])
        delay += paths.wait_s[first + near]
        pace += NEAR_CHANCES[near] * state[paths.bin[first + near], PACE]
    for near in range(N_NEAR):
        paths.wait_s[first + near] /= delay
    if not math.isnan(paths.speed_ms[step, side]):
        chance = max(1 - paths.speed_ms[step, side] * pace / FREE_SHARE, LEAST_STANDING)
    elif paths.is_timed[step, side]:
        chance = delay / (delay + pace)
    else:
        chance = min(delay * noise_m / MEAN_WAIT_S, 0.5)  # as at any other few metres of the route
    return min(chance, MOST_STANDING), pace


@inlined
def _give_to_fix(
    paths: Paths, step: int, side: int, state: Array, sweep: Sweep, wait_s: float, piled_s: float, moved: float
) -> None:
    """Place a wait and some cruising time around a fix. `moved` is the chance that the vehicle was not standing."""
    first, speed_ms = paths.start[step] + side * N_NEAR, paths.speed_ms[step, side]
    has_report = paths.is_timed[step, side] and not math.isnan(speed_ms)
    reported_s = REPORT_WEIGHT * moved * paths.seconds[step] / 2
    for near in range(N_NEAR):
        row, at = first + near, paths.bin[first + near]
        paths.wait_s[row] *= wait_s
        state[at, CRUISE_S] += NEAR_CHANCES[near] * piled_s
        if has_report:
            state[at, CRUISE_S] += NEAR_CHANCES[near] * reported_s
            state[at, CRUISE_M] += NEAR_CHANCES[near] * reported_s * speed_ms
        if len(sweep.seconds):
            sweep.seconds[paths.passes[row]] += paths.wait_s[row] + NEAR_CHANCES[near] * piled_s


@inlined
def _share(paths: Paths, step: int, state: Array, sweep: Sweep) -> None:
    route, end, duration = paths.start[step] + 2 * N_NEAR, paths.start[step + 1], paths.seconds[step]
    cruise = delay = 1e-12
    for row in range(route, end):
        paths.wait_s[row] = paths.metres[row] * _delay(state, paths.bin[row])
        delay += paths.wait_s[row]
        cruise += paths.metres[row] * state[paths.bin[row], PACE]
    at_start, start_pace = _standing(paths, step, START, state, sweep.noise_m)
    at_end, end_pace = _standing(paths, step, END, state, sweep.noise_m)
    noise = sweep.noise_m**2 * (start_pace**2 + end_pace**2) / 2 * min(duration / INDEPENDENT_AFTER_S, 1.0)
    on_way, before, after, stood_before, stood_after, error = expected_waits(
        duration - cruise, sweep.cruise_variance * cruise**2 + noise, MEAN_WAIT_S, delay / MEAN_WAIT_S, at_start, at_end
    )
    sweep.spread[SQUARED_ERROR] += min((error - noise) / (cruise + SHORT_CRUISE_S) ** 2, MOST_SQUARED_ERROR) * cruise
    sweep.spread[SQUARED_CRUISE] += (cruise / (cruise + SHORT_CRUISE_S)) ** 2 * cruise

    if cruise < 1e-4:  # it has not moved, so all its time is standing
        on_way, scale = 0.0, duration / (before + after)
    else:  # nor may it cruise at more than twice the usual speed to make room for a wait
        scale = min(max(duration - cruise / 2, 0.0) / (on_way + before + after), 1.0)
    moving = max(duration - scale * (on_way + before + after), 0.0)
    piled = moving * min(PILING * sweep.cruise_variance, MOST_PILED)
    for side, wait_s, stood in ((START, before, stood_before), (END, after, stood_after)):
        piled_s = piled * (1 - stood) * paths.is_timed[step, side]
        _give_to_fix(paths, step, side, state, sweep, wait_s * scale, piled_s, 1 - stood)
        moving -= piled_s
    for row in range(route, end):
        at = paths.bin[row]
        paths.wait_s[row] *= on_way * scale / delay
        spent = moving / cruise * paths.metres[row] * state[at, PACE]
        state[at, CRUISE_S] += spent
        state[at, CRUISE_M] += paths.metres[row]
        if len(sweep.seconds):
            sweep.seconds[paths.passes[row]] += paths.wait_s[row] + spent


@non_allocating_kernel
def share_steps(paths: Paths, first: int, end: int, state: Array, sweep: Sweep) -> None:
    """Steps `first` to `end`. Each is taken out of the counts while it is shared, so that it cannot confirm itself."""
    window = sweep.window
    for step in range(first, end):
        if sweep.is_first:
            window[1] = step + 1
        while (
            not sweep.is_first
            and window[1] < len(paths.end_s)
            and paths.end_s[window[1]] <= paths.end_s[step] + RECENT_S
        ):
            _count(paths, window[1], state, RECENT_WAIT, 1.0)
            window[1] += 1
        while paths.end_s[window[0]] < paths.end_s[step] - RECENT_S:
            _count(paths, window[0], state, RECENT_WAIT, -1.0)
            window[0] += 1
        if not sweep.is_first:
            _count(paths, step, state, WAIT, -1.0)
            _count(paths, step, state, RECENT_WAIT, -1.0)
        _share(paths, step, state, sweep)
        _count(paths, step, state, WAIT, 1.0)
        _count(paths, step, state, RECENT_WAIT, 1.0)
