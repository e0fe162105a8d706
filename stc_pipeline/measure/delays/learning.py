"""Learn from a day's steps where time is lost."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.matching.passes import find_routes, steps_of
from stc_pipeline.measure.delays.bins import Bins, build_bins
from stc_pipeline.measure.delays.paths import Paths, build_paths
from stc_pipeline.measure.delays.priors import refit_priors
from stc_pipeline.measure.delays.sharing import (
    CRUISE_M,
    CRUISE_S,
    N_COLUMNS,
    RECENT_METRES,
    RECENT_WAIT,
    SQUARED_CRUISE,
    SQUARED_ERROR,
    Sweep,
    share_steps,
)
from stc_pipeline.network.graph import Graph, Roads
from stc_pipeline.network.routing.labels import Labels
from stc_pipeline.traces.formats.gtfs_static import Timetable

# Sweeps after the first. Each doubling still places the time better. A larger fleet needs fewer, and gets as many as
# visit this many steps.
MOST_SWEEPS, SWEPT_STEPS = 16, 800_000
# In the first sweep the priors are refitted after this many steps, and whenever their number has doubled.
# On a large network the first waits for a step to every so many bins.
FIRST_REFIT_STEPS, BINS_PER_STEP = 50, 500
# The relative variance of cruising times: before any evidence, the seconds of cruising which that is worth, and least.
FIRST_VARIANCE, VARIANCE_PRIOR_S, LEAST_VARIANCE = 0.15**2, 100.0, 0.02**2
STEP_COLUMNS = [
    *("vehicle_id", "recorded_at", "segment_id", "offset_m", "speed_kmh"),
    *("step_m", "step_s", "previous_segment_id", "previous_offset_m"),
]
NO_PASSES = np.empty(0)


@dataclass(frozen=True)
class Delays:
    """What is known of a network. Nothing changes it: learning returns another."""

    graph: Graph
    labels: Labels
    bins: Bins
    state: Array
    """[bin, column], as in `sharing`."""
    spread: Array
    n_steps: int
    noise_m: float
    timetable: Timetable | None = None


def no_delays(roads: Roads, labels: Labels, noise_m: float, timetable: Timetable | None = None) -> Delays:
    bins = build_bins(roads, timetable.stops.select("lon", "lat").to_numpy() if timetable else None)
    state = np.zeros((len(bins.link), N_COLUMNS))
    refit_priors(bins, state)
    spread = np.array([FIRST_VARIANCE, 1.0]) * VARIANCE_PRIOR_S
    return Delays(roads.graph, labels, bins, state, spread, 0, noise_m, timetable)


def learn_delays(known: Delays, points: pl.DataFrame) -> Delays:
    """From rows of matched_points, with segments as row numbers."""
    steps, _ = steps_of(points)
    if not len(steps.vehicle):
        return known
    paths = build_paths(known.bins, steps, find_routes(known.graph, known.labels, steps), known.noise_m)
    return learn_from(known, paths, NO_PASSES, NO_PASSES)


def learn_from(known: Delays, paths: Paths, live_s: Array, seconds: Array, live_wait_s: Array | None = None) -> Delays:
    """Fills `live_s` in the first sweep, in which no step knows of a later one, and `seconds` in the last."""
    n, state, spread = len(paths.step), known.state.copy(), known.spread
    # With an earlier day known, the first sweep already knows where the waits are.
    n_sweeps = 1 if known.n_steps else min(max(SWEPT_STEPS // max(n, 1), 1), MOST_SWEEPS)
    refits = max(FIRST_REFIT_STEPS, len(state) // BINS_PER_STEP) * 2 ** np.arange(32) - known.n_steps
    for number in range(n_sweeps + 1):
        state[:, [RECENT_WAIT, RECENT_METRES]] = 0
        state[:, [CRUISE_S, CRUISE_M]] = known.state[:, [CRUISE_S, CRUISE_M]]
        out = live_s if number == 0 else seconds if number == n_sweeps else NO_PASSES
        sweep = Sweep(number == 0, known.noise_m, _variance(spread), np.zeros(2, np.int64), known.spread.copy(), out)
        spread = sweep.spread
        for first, end in pairwise([0, *refits[(refits > 0) & (refits < n) & sweep.is_first], n]):
            share_steps(paths, first, end, state, sweep)
            refit_priors(known.bins, state)
            sweep = sweep._replace(cruise_variance=_variance(spread))
        if number == 0 and live_wait_s is not None:
            live_wait_s[:] = paths.wait_s
    return replace(known, state=state, spread=spread, n_steps=known.n_steps + n)


def _variance(spread: Array) -> float:
    return max(float(spread[SQUARED_ERROR] / spread[SQUARED_CRUISE]), LEAST_VARIANCE)
