"""Fitting the regressor without truth: evidence is held out, and predicted from the rest."""

from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array, ordered_map
from stc_pipeline.stc.matrix.departures import find_departures
from stc_pipeline.stc.matrix.evidence import DayEvidence, scramble
from stc_pipeline.stc.matrix.features import features
from stc_pipeline.stc.matrix.neighbours import Links
from stc_pipeline.stc.matrix.problem import DayProblem, blocks
from stc_pipeline.stc.matrix.profile import build_profile, without
from stc_pipeline.stc.matrix.regressor import BATCH, Regressor, Samples, train, untrained

# Without look-ahead the regressor is refitted only between these parts of the day, and when samples have grown.
PARTS_OF_DAY = 12
REFIT_GROWTH = 1.3
# The segments that a round hides altogether, history included, to learn about those that are never measured.
BLIND_SHARE = 0.05
FEWEST_SAMPLES, EPOCHS, FEWEST_STEPS = 300, 12, 40
# What training may look at: cells in one round of holding out, and in all of them.
ROUND_CELLS, TRAINING_CELLS = 2_000_000, 8_000_000


class Effort(NamedTuple):
    samples: int
    steps: int
    hidden: tuple[int, ...]


# A large grid, where time is short, gets the lean one. It costs about 1% in error.
FULL, LEAN = Effort(200_000, 6000, (48, 32)), Effort(70_000, 2000, (32, 24))


def fit(problem: DayProblem, links: Links, looks_ahead: bool, horizon: int) -> list[tuple[slice, Regressor]]:
    """The regressor for each part of the day. Without look-ahead it has seen only what was known by then."""
    samples = _gather_samples(problem, links, looks_ahead, horizon)
    edges = np.unique(np.linspace(problem.today.lead, len(problem.today.slots), PARTS_OF_DAY + 1).astype(int))
    model = untrained(samples.values.shape[1], samples.n_departures, _effort(problem).hidden)
    n_fitted, parts = 0, []
    for first, end in pairwise(edges):
        usable = np.flatnonzero(samples.known < (np.inf if looks_ahead else first))
        if len(usable) >= max(FEWEST_SAMPLES, REFIT_GROWTH * n_fitted):
            steps = min(EPOCHS * len(usable) // BATCH, _effort(problem).steps) // (2 if n_fitted else 1)
            model, n_fitted = train(model, samples.take(usable), max(steps, FEWEST_STEPS)), len(usable)
        parts.append((slice(first, end), model))
    return parts


def _effort(problem: DayProblem) -> Effort:
    return LEAN if len(problem.hierarchy) * problem.n_slots > ROUND_CELLS else FULL


def _gather_samples(problem: DayProblem, links: Links, looks_ahead: bool, horizon: int) -> Samples:
    cells = len(problem.hierarchy) * problem.n_slots
    n_rounds = max(TRAINING_CELLS // cells, 1)
    today_rounds = min(problem.n_folds, max(n_rounds // 2, 1))
    draws = scramble(np.arange(len(problem.hierarchy)))
    segments = np.flatnonzero(draws <= max(ROUND_CELLS / cells, draws.min()))
    enough = _effort(problem).samples
    most = max(enough // problem.n_slots // today_rounds, 32)

    def sample(number: int, day: DayEvidence, weight: float, fold: int) -> Samples:
        is_blind = scramble(np.arange(len(problem.hierarchy)), number, fold) < BLIND_SHARE
        profile = build_profile(without(problem.history, day, weight, is_blind), problem.hierarchy)
        seen = day.rows(np.flatnonzero((day.folds >> fold & 1 == 0) & ~is_blind[day.segment]))
        departures = find_departures(seen, problem.hierarchy, profile, looks_ahead)
        held = _held_out(day, fold, segments, most)

        def of_block(block: Array) -> Samples:
            rows = slice(np.searchsorted(held.segment, block[0]), np.searchsorted(held.segment, block[-1], "right"))
            interval, column = held.interval[rows], np.searchsorted(block, held.segment[rows])
            found = features(departures, links, block, horizon)
            values, error = found.values[:, interval, column].T, held.speed[rows] - found.guess[interval, column]
            known = interval if day is problem.today else np.full(len(interval), -1)
            n_vehicles = np.full(len(interval), np.inf, np.float32)  # a detector sees them all
            return Samples(values, error, held.weight[rows], n_vehicles, known, found.n_departures)

        return Samples.join(list(ordered_map(of_block, blocks(segments), problem.threads)))

    parts = [sample(0, problem.today, 0.0, fold) for fold in range(today_rounds)]
    # Without look-ahead, how much today will bring must not decide how many other days are used.
    first_counted, rounds = 0 if looks_ahead else len(parts), islice(_other_rounds(problem), n_rounds)
    while sum(map(len, parts[first_counted:])) < enough and (following := next(rounds, None)):
        parts.append(sample(*following))
    return Samples.join(parts)


def _other_rounds(problem: DayProblem) -> Iterator[tuple[int, DayEvidence, float, int]]:
    """Each fold of the days most like today."""
    for number in np.argsort(-np.array(problem.weights), kind="stable"):
        if problem.weights[number]:
            day = problem.others[number].load()
            for fold in range(problem.n_folds):
                yield int(number) + 1, day, problem.weights[number], fold


def _held_out(day: DayEvidence, fold: int, segments: Array, most: int) -> DayEvidence:
    """The fold's rows on `segments`, by segment: at most `most` in any one interval."""
    is_held = (day.folds >> fold & 1 > 0) & (day.weight > 0) & (day.interval >= day.lead)
    held = day.rows(np.flatnonzero(is_held & np.isin(day.segment, segments, kind="table")))
    order = np.argsort(held.interval + scramble(held.segment, held.interval, fold), kind="stable")
    rank = np.arange(len(order)) - np.searchsorted(held.interval[order], held.interval[order])
    chosen = order[rank < most]
    return held.rows(chosen[np.argsort(held.segment[chosen], kind="stable")])
