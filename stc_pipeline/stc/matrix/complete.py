"""Complete a plain matrix of speeds, such as loop detectors give, a day at a time."""

from functools import partial

import numpy as np

from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.matrix.estimate import estimate
from stc_pipeline.stc.matrix.evidence import DayEvidence, RoadHierarchy, scramble
from stc_pipeline.stc.matrix.links import learn_links
from stc_pipeline.stc.matrix.problem import LEAD_SHARE, DayProblem, OtherDay
from stc_pipeline.stc.matrix.week import guess_first_weekday, is_weekend
from stc_pipeline.stc.result import MEASURED, Completion

N_ROUNDS = 10
# Shares of the measured cells that a round of training holds out one by one, and in gaps like the matrix's own.
HELD_SINGLY, HELD_IN_GAPS = 0.05, 0.05
# Stands in for free flow until something has been measured.
UNKNOWN_FREE_FLOW_KMH = 80.0
LOWEST_FREE_FLOW_KMH = 10.0


def complete_matrix(
    speeds: Array,
    links: Array,
    per_day: int,
    looks_ahead: bool,
    free_flow: Array | None,
    history_days: int,
    first_weekday: int | None,
    threads: int,
) -> Completion:
    """Day by day, each from the nearest other days. A detector sees every vehicle, so its speeds are kept."""
    n, n_segments = speeds.shape
    padded = np.full((-(-n // per_day) * per_day, n_segments), np.nan, np.float32)
    padded[:n] = speeds
    by_day = padded.reshape(-1, per_day, n_segments)
    days = []
    for number in range(len(by_day)):
        others = [other for other in range(len(by_day) if looks_ahead else number) if other != number]
        near = sorted(others, key=lambda other: abs(other - number))[:history_days]
        seen = sorted([*near, number] if looks_ahead else near)
        known = by_day[seen]
        weekday = guess_first_weekday(known, seen) if first_weekday is None else first_weekday
        scale = _common_free_flow(known) if free_flow is None else free_flow
        problem = _problem(by_day, number, near, scale, weekday, threads)
        days.append(estimate(problem, learn_links(known, links), looks_ahead))
    is_measured = ~np.isnan(speeds)
    found, low, high, source = (
        np.where(is_measured, kept, np.concatenate([getattr(day, name) for day in days])[:n])
        for name, kept in (("speeds", speeds), ("low", speeds), ("high", speeds), ("source", np.uint8(MEASURED)))
    )
    return Completion(found, source, low, high)


def _common_free_flow(days: Array) -> Array:
    measured = days[~np.isnan(days)]
    speed = max(np.percentile(measured, 95), LOWEST_FREE_FLOW_KMH) if len(measured) else UNKNOWN_FREE_FLOW_KMH
    return np.full(days.shape[2], speed)


def _problem(
    by_day: Array, number: int, near: list[int], free_flow: Array, weekday: int | None, threads: int
) -> DayProblem:
    _, per_day, n_segments = by_day.shape

    def load(day: int) -> DayEvidence:
        return _as_day((by_day[day] / free_flow).astype(np.float32), day, is_weekend(day, weekday))

    today = load(number)
    if number - 1 in near:
        today = today.after(load(number - 1), int(per_day * LEAD_SHARE))
    # Nothing is known of where the columns lie or what roads they are.
    alike = np.zeros(n_segments, np.int64)
    hierarchy = RoadHierarchy(free_flow, np.full(n_segments, 100.0), alike, alike)
    others = [OtherDay(is_weekend(other, weekday), partial(load, other)) for other in near]
    return DayProblem(today, others, hierarchy, per_day, N_ROUNDS, threads)


def _as_day(shares: Array, number: int, on_weekend: bool) -> DayEvidence:
    is_vacant = np.isnan(shares)
    interval, segment = (axis.astype(np.int32) for axis in np.nonzero(~is_vacant))
    weight, folds = np.ones(len(interval), np.float32), _folds(is_vacant, interval, segment, number)
    return DayEvidence(np.arange(len(shares)), on_weekend, interval, segment, weight, shares[interval, segment], folds)


def _folds(is_vacant: Array, interval: Array, segment: Array, number: int) -> Array:
    """Each round borrows gaps from another column, so that training meets outages as long as the real ones."""
    n, n_segments = is_vacant.shape
    gap_start = np.maximum.accumulate(np.where(is_vacant, -1, np.arange(n)[:, None]), axis=0)
    vacant_share = np.cumsum(is_vacant.mean(axis=1)) / np.arange(1, n + 1)
    single = (scramble(number, interval, segment) / HELD_SINGLY).astype(int)
    folds = np.zeros(len(interval), np.uint16)
    for fold in range(N_ROUNDS):
        donor = (segment + 1 + int(scramble(number, fold)[0] * (n_segments - 1))) % n_segments
        draw = scramble(number, fold, gap_start[interval, donor], segment)
        in_gap = is_vacant[interval, donor] & (draw * vacant_share[interval] < HELD_IN_GAPS)
        folds |= ((single == fold) | in_gap).astype(np.uint16) << fold
    return folds
