"""`stc_plus`: a profile, corrected by departures on the segment and its neighbours, with learnt weights.

The weights are learnt anew for each day by holding evidence out and predicting it from the rest. That is why the
method needs no truth and no training step, and why it finds out for itself how noisy a measurement is.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from threadpoolctl import threadpool_limits

from stc_pipeline.compiled import Array, ordered_map
from stc_pipeline.stc.evidence import Day, Layout, scramble
from stc_pipeline.stc.features import features
from stc_pipeline.stc.links import Links
from stc_pipeline.stc.profile import History, Profile, add_up_days, build_profile, day_weight, without_day
from stc_pipeline.stc.regressor import BATCH, Regressor, Samples, predict, train, untrained
from stc_pipeline.stc.result import CORRELATED, DEFAULT, HISTORY, TRAVERSED, Completion
from stc_pipeline.stc.scene import Scene, build_scene

import os
BLOCK_SEGMENTS = 32
# Without look-ahead the regressor is refitted only between these parts of the day.
PARTS_OF_DAY = 12
REFIT_GROWTH = 1.3
FEWEST_SAMPLES, ENOUGH_SAMPLES = 300, int(os.environ.get("ENOUGH", 100_000))
EPOCHS, MOST_STEPS = int(os.environ.get("EPOCHS", 6)), int(os.environ.get("STEPS", 2000))
# What training may look at: cells in one round of holding out, and in all of them.
ROUND_CELLS, TRAINING_CELLS = 2_000_000, 8_000_000
LEAD_SHARE = 1 / 12
TOP_SHARE = 2.0


@dataclass(frozen=True)
class OtherDay:
    is_weekend: bool
    load: Callable[[], Day]
    """Called when it is needed, so that a long history is never in memory at once."""


@dataclass(frozen=True)
class Task:
    today: Day
    others: Sequence[OtherDay]
    """The days to learn from, nearest first."""
    layout: Layout
    n_slots: int
    n_folds: int
    threads: int = 0

    @cached_property
    def weights(self) -> list[float]:
        n_alike = sum(other.is_weekend == self.today.is_weekend for other in self.others)
        return [day_weight(other.is_weekend, self.today.is_weekend, n_alike) for other in self.others]

    @cached_property
    def history(self) -> History:
        days = ((other.load(), weight) for other, weight in zip(self.others, self.weights, strict=True) if weight)
        return add_up_days(days, (len(self.today.weight), len(self.layout), self.n_slots))

    @cached_property
    def profile(self) -> Profile:
        return build_profile(self.history, self.layout)


def estimate(task: Task, links: Links, looks_ahead: bool, horizon: int = 0, fleet_share: float = 0) -> Completion:
    """With `horizon` 1 it is the forecast. Without look-ahead, `links` must not have been learnt from today."""
    # BLAS adds in another order on more threads; ours each take whole blocks instead.
    with threadpool_limits(1, "blas"):
        samples = _gather_samples(task, links, looks_ahead, horizon)
        parts = _fit(task.today, samples, looks_ahead)
        scene = build_scene(task.today, task.layout, task.profile, looks_ahead)
        shape = (len(scene.slots), len(task.layout))
        speeds, low, high = np.empty((3, *shape), np.float32)
        source = np.empty(shape, np.uint8)

        def fill(block: Array) -> None:
            found = features(scene, links, block, horizon)
            share, state, vehicle = found.guess.copy(), np.empty_like(found.guess), np.empty_like(found.guess)
            for rows, model in parts:
                model = model or untrained(len(found.values), found.n_departures)
                change, state[rows].flat, vehicle[rows].flat = predict(model, found.values[:, rows].reshape(len(found.values), -1))
                share[rows] += change.reshape(-1, len(block))
            share += float(os.environ.get("CORR", 0)) * state * share.clip(0) / (share**2 + state)
            columns = slice(block[0], block[-1] + 1)
            spread = 1.2816 * np.sqrt(state)
            for out, values in ((speeds, share), (low, share - spread), (high, share + spread)):
                out[:, columns] = np.clip(values, 0.01, TOP_SHARE) * task.layout.free_flow[block]
            if DEBUG is not None:
                DEBUG.append((block, state, vehicle, found.here, found.guess))
            source[:, columns] = np.select([found.here > 0, found.recent > 0.1, found.ever > 0], [TRAVERSED, CORRELATED, HISTORY], DEFAULT)

        for _ in ordered_map(fill, _blocks(np.arange(len(task.layout))), task.threads):
            pass
    day = slice(task.today.lead, None)
    return Completion(speeds[day], source[day], low[day], high[day])

DEBUG = None

def _blocks(segments: Array) -> list[Array]:
    return [segments[first : first + BLOCK_SEGMENTS] for first in range(0, len(segments), BLOCK_SEGMENTS)]


def _rounds(task: Task) -> Iterator[tuple[Day, Profile, int]]:
    """Each fold of today, then of the days most like it."""
    for fold in range(task.n_folds):
        yield task.today, task.profile, fold
    for number in np.argsort(-np.array(task.weights), kind="stable"):
        if task.weights[number]:
            day = task.others[number].load()
            profile = build_profile(without_day(task.history, day, task.weights[number]), task.layout)
            for fold in range(task.n_folds):
                yield day, profile, fold


def _gather_samples(task: Task, links: Links, looks_ahead: bool, horizon: int) -> Samples:
    cells = len(task.layout) * task.n_slots
    n_rounds = max(TRAINING_CELLS // cells, 1)
    today_rounds = min(task.n_folds, max(n_rounds // 2, 1))
    segments = np.flatnonzero(scramble(np.arange(len(task.layout))) < ROUND_CELLS / cells)
    most = max(ENOUGH_SAMPLES // task.n_slots // today_rounds, 32)
    parts, others, other_rounds = [], 0, 0
    for day, profile, fold in _rounds(task):
        is_today = day is task.today
        if is_today and fold >= today_rounds:
            continue
        if not is_today and (others >= ENOUGH_SAMPLES or other_rounds >= n_rounds or looks_ahead and sum(map(len, parts)) >= ENOUGH_SAMPLES):
            break
        scene = build_scene(day, task.layout, profile, looks_ahead, 1 << fold)
        held = _held_out(day, fold, segments, len(task.layout), most)
        parts.append(_sample(scene, links, held, segments, horizon, is_today, task.threads))
        if not is_today:
            others, other_rounds = others + len(parts[-1]), other_rounds + 1
    return Samples.join(parts)


def _held_out(day: Day, fold: int, segments: Array, n_segments: int, most: int) -> Day:
    """The fold's rows on `segments`: at most `most` of those that became known in any one interval."""
    is_chosen = np.zeros(n_segments, bool)
    is_chosen[segments] = True
    held = day.rows((day.folds >> fold & 1 > 0) & is_chosen[day.segment] & (day.weight[0] > 0) & (day.interval >= day.lead))
    known = held.interval + held.delay
    order = np.argsort(known + scramble(held.segment, held.interval, fold), kind="stable")
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order)) - np.searchsorted(known[order], known[order])
    return held.rows(rank < most)


def _sample(scene: Scene, links: Links, held: Day, segments: Array, horizon: int, is_today: bool, threads: int) -> Samples:
    order = np.argsort(held.segment, kind="stable")
    by_segment = held.segment[order]

    def of_block(block: Array) -> Samples:
        rows = order[np.searchsorted(by_segment, block[0]) : np.searchsorted(by_segment, block[-1], "right")]
        interval, column = held.interval[rows], np.searchsorted(block, held.segment[rows])
        found = features(scene, links, block, horizon)
        error = held.speed[0, rows] - found.guess[interval, column]
        known = interval + held.delay[rows] if is_today else np.full(len(rows), -1)
        N_DEP[0] = found.n_departures
        return Samples(found.values[:, interval, column].T, error, held.busy[rows], held.count[rows], known)

    return Samples.join(list(ordered_map(of_block, _blocks(segments), threads)))

N_DEP = [0]

def _fit(today: Day, samples: Samples, looks_ahead: bool) -> list[tuple[slice, Regressor | None]]:
    """The regressor for each part of the day."""
    n = len(today.slots)
    edges = np.unique(np.linspace(today.lead, n, PARTS_OF_DAY + 1).astype(int))
    edges[0] = 0
    model, n_fitted, parts = untrained(samples.values.shape[1], N_DEP[0]), 0, []
    for first, end in pairwise(edges):
        usable = np.flatnonzero(samples.known < (np.inf if looks_ahead else first))
        if len(usable) >= max(FEWEST_SAMPLES, REFIT_GROWTH * n_fitted):
            steps = min(EPOCHS * len(usable) // BATCH, MOST_STEPS)
            model, n_fitted = train(model, samples.take(usable), max(steps // (2 if n_fitted else 1), 40)), len(usable)
            if os.environ.get("V"): print("fit", first, len(usable), steps)
        parts.append((slice(first, end), model))
    return parts
