"""Learn from a day's steps where time is lost, and time the day's passes by it."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import polars as pl

from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.compiled import Array
from stc_pipeline.matching.passes import Routes, as_traversals, at_step_start, find_routes, steps_of, timed_passes
from stc_pipeline.measure.buses.dwell import find_dwell
from stc_pipeline.measure.delays.bins import Bins, build_bins
from stc_pipeline.measure.delays.paths import Paths, build_paths
from stc_pipeline.measure.delays.priors import refit_priors
from stc_pipeline.measure.delays.sharing import (
    CRUISE_M,
    CRUISE_S,
    N_COLUMNS,
    PACE,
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
# Far finer than a pass can be timed. The digits beyond would only fill the disk.
PARTS_OF_A_SECOND = 256
NO_PASSES = np.empty(0)
# However long a bus dwells on a segment, this share of its time there is left for driving.
LEAST_RUNNING_SHARE = 0.02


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
    return _learn(known, paths, NO_PASSES, NO_PASSES)


def passes_and_calls(known: Delays, points: pl.DataFrame, routes: Routes) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Rows of traversals and of stop_calls, timed by what is `known` and by these points themselves.

    A step has the kept values of its start, and a pass has one set.
    """
    steps, vehicle_ids = steps_of(points)
    kept = [name for name in points.columns if name.startswith(KEPT)]
    drive, labels = np.cumsum(~steps.continues), pl.DataFrame()
    if kept:
        labels = at_step_start(points, kept).filter(points["step_m"].is_not_null())
    if len(labels):
        steps = steps._replace(kind=labels.to_struct().rle_id().to_numpy().astype(np.int64))
    routes = routes.with_passes(steps)
    paths = build_paths(known.bins, steps, routes, known.noise_m)
    live_s, seconds, dwell_s = np.zeros((3, routes.passes.max(initial=-1) + 1))
    live_wait_s, calls = np.zeros_like(paths.wait_s) if known.timetable else None, pl.DataFrame()
    learnt = _learn(known, paths, live_s, seconds, live_wait_s)
    if known.timetable and live_wait_s is not None and len(drive):
        calls, dwell_s, live_dwell_s = find_dwell(
            known.timetable, known.bins, paths, learnt.state[:, PACE], live_wait_s, points, drive
        )
        dwell_s = np.minimum(dwell_s, (1 - LEAST_RUNNING_SHARE) * seconds)
        live_s = np.maximum(live_s - live_dwell_s, LEAST_RUNNING_SHARE * live_s)
    last_step = np.zeros(len(seconds), np.int64)
    np.maximum.at(last_step, paths.passes, np.repeat(paths.step, np.diff(paths.start)))
    passes = timed_passes(steps, routes, seconds, last_step).with_columns(
        *(labels[name].gather(last_step) for name in kept),
        live_time_s=(np.rint(live_s * PARTS_OF_A_SECOND) / PARTS_OF_A_SECOND).astype(np.float32),
        dwell_s=dwell_s.astype(np.float32),
    )
    return as_traversals(passes.filter(pl.col("left_us") > pl.col("entered_us")), vehicle_ids), calls


def _learn(known: Delays, paths: Paths, live_s: Array, seconds: Array, live_wait_s: Array | None = None) -> Delays:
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
