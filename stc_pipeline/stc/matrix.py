"""`stc_plus` on a plain matrix of speeds, such as loop detectors give."""

from functools import partial

import numpy as np

from stc_pipeline.compiled import Array
from stc_pipeline.stc.evidence import Day, Layout, scramble
from stc_pipeline.stc.links import Links, both_ways, strongest
from stc_pipeline.stc.plus import LEAD_SHARE, OtherDay, Task, estimate
from stc_pipeline.stc.result import MEASURED, Completion

import os
N_ROUNDS = int(os.environ.get("ROUNDS", 10))
SINGLES, IN_GAPS = float(os.environ.get("SING", 0.05)), float(os.environ.get("GAPS", 0.05))


def complete_matrix(speeds, links, per_day, looks_ahead, free_flow, history_days, weekends, threads, only=None):
    n, n_segments = speeds.shape
    n_days = -(-n // per_day)
    shares = np.full((n_days * per_day, n_segments), np.nan, np.float32)
    shares[:n] = speeds / free_flow
    by_day = shares.reshape(n_days, per_day, n_segments)
    layout = Layout(free_flow, np.full(n_segments, 100.0), np.zeros(n_segments, np.int64), np.zeros(n_segments, np.int64))
    days = [_as_day(by_day[number], number, weekends[number]) for number in range(n_days)]
    done = []
    for number in only or range(n_days):
        near = sorted(range(n_days if looks_ahead else number), key=lambda other: abs(other - number))
        near = [other for other in near if other != number][:history_days]
        today = days[number].after(days[number - 1], int(per_day * LEAD_SHARE)) if number else days[0]
        others = [OtherDay(weekends[other], partial(days.__getitem__, other)) for other in near]
        neighbours = _learn_links(by_day[[number] * looks_ahead + near], links)
        done.append(estimate(Task(today, others, layout, per_day, N_ROUNDS, threads), neighbours, looks_ahead))
    return Completion(*(np.concatenate([getattr(day, name) for day in done])[:n] for name in ("speeds", "source", "low", "high")))


def _as_day(shares: Array, number: int, is_weekend: bool) -> Day:
    is_vacant = np.isnan(shares)
    interval, segment = (axis.astype(np.int32) for axis in np.nonzero(~is_vacant))
    folds = np.zeros(len(interval), np.uint16)
    steps = np.arange(len(shares))[:, None]
    gap_start = np.maximum.accumulate(np.where(is_vacant, -1, steps), axis=0)
    vacant_share = np.cumsum(is_vacant.mean(axis=1)) / (steps[:, 0] + 1)
    single = (scramble(number, interval, segment) / SINGLES).astype(int)
    for fold in range(N_ROUNDS):
        donor = (segment + 1 + int(scramble(number, fold)[0] * (shares.shape[1] - 1))) % shares.shape[1]
        in_gap = is_vacant[interval, donor] & (scramble(number, fold, gap_start[interval, donor], segment) * vacant_share[interval] < IN_GAPS)
        folds |= ((single == fold) | in_gap).astype(np.uint16) << fold
    ones = np.ones((1, len(interval)), np.float32)
    return Day(steps[:, 0], is_weekend, interval, segment, np.zeros_like(interval), ones, shares[interval, segment][None], np.full(len(interval), np.inf, np.float32), folds, ones[0])


def _learn_links(days: Array, links: Array) -> Links:
    import polars as pl
    upstream, segment, lag = links.T
    n = days.shape[2]
    if not len(days):
        w = np.full(len(links), 0.2); corr = w; c2=w
    else:
        x = days.reshape(-1, n)
        from scipy.ndimage import gaussian_filter1d as g
        m = ~np.isnan(x); z = np.nan_to_num(x)
        sm = lambda s: g(z, s, axis=0) / (g(m.astype(float), s, axis=0) + 1e-6)
        def cor(r):
            r = np.where(m, r, 0)
            num = r.T @ r; sq = (r**2).T @ m
            return (num / np.sqrt(sq * sq.T + 1e-9))[upstream, segment]
        corr = cor(z - sm(float(os.environ.get("HP", 24))))
    w = np.maximum(corr, 0.02) ** float(os.environ.get("POW", 3))
    up, down = both_ways(upstream, segment, lag, w, n)
    up.weight[:] /= up.weight[:, :1] ** 0.5 + 1e-9
    if os.environ.get("TOP"):
        k = int(os.environ["TOP"])
        return (*(type(up)(*(np.ascontiguousarray(a[:, i:i+1]) for a in up)) for i in range(k)), type(up)(*(np.ascontiguousarray(a[:, k:]) for a in up)))
    return (up,)
