"""What the regressor sees of a cell: recent and following departures here, on linked segments and around."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array, inlined, kernel, non_allocating_kernel
from stc_pipeline.stc.matrix.departures import Departures
from stc_pipeline.stc.matrix.neighbours import Links, Neighbours
from stc_pipeline.stc.matrix.profile import PRIOR_WEIGHT, UNSEEN_SHARE

# How far the smoothers remember, in intervals, and what each counts in the plain guess. Span 0 is the interval itself.
OWN = ((0, 1.0), (1, 1.0), (4, 0.3), (24, 0.0))
OWN_SPEED = ((0, 0.0), (0.5, 0.0), (2, 0.0), (6, 0.0))
LINKED = ((0, 0.3), (0.5, 0.3), (3, 0.09))
LINKED_SPEED = ((0, 0.0),)
AREA = ((0, 0.0), (6, 0.0))
ROUGHNESS_SPANS = (4, 100)
# Keeps a smoother's state out of the subnormal numbers, on which processors crawl.
FLOOR = np.float32(1e-15)
# A mean of less evidence than this fades to nothing.
PRIOR_WEIGHT_FLOOR = np.float32(0.02)
HALF_SATURATION_WEIGHT = np.float32(2.0)
# Brings departures, which are shares of free flow, to about 1.
GAIN = np.float32(4.0)


@dataclass(frozen=True)
class Features:
    """Arrays of [interval, segment of the block], stacked in `values`; its first `n_departures` are departures."""

    values: Array
    n_departures: int
    usual: Array
    guess: Array
    """A plain weighted mean. The regressor learns what to add, so it is the answer until there is data to learn on."""
    here: Array
    recent: Array
    ever: Array
    """Weight of evidence in the cell; lately on it or its neighbours; on the segment at any time."""


class _Series(NamedTuple):
    sums: Array
    """[(weight, weight * value), interval, segment of the block]"""
    smoothers: tuple[tuple[float, float], ...]
    centre: Array
    """What its means are departures from."""


def features(today: Departures, links: Links, block: Array, horizon: int) -> Features:
    """For the segments `block`. With `horizon` 1, row n holds only what was known when interval n - 1 ended."""
    profile, hierarchy = today.profile, today.hierarchy
    expected = _turned(profile.usual[None], block, today.slots)[0] + _gathered(today.level[None], block, horizon)[0]
    own, speeds, *_ = series = _series(today, links, block, horizon, expected)
    smoothers = [
        (part, span, vote, direction)
        for part in series
        for span, vote in part.smoothers
        for direction in (((1, -1) if today.looks_ahead else (1,)) if span else (0,))
    ]
    detail, here = _turned(profile.detail, block, today.slots), own.sums[0]
    ever = (here.sum(axis=0) if today.looks_ahead else here.cumsum(axis=0)) + profile.weight[block]
    departures = detail[:2]
    context = [
        *(weight / (weight + 8) for weight in detail[2:]),
        *_roughness(speeds.sums),
        (expected - UNSEEN_SHARE) * GAIN,
        np.log1p(ever) / 4,
        np.log(hierarchy.free_flow[block] / 50),
        np.log((hierarchy.length_m[block] + 10) / 100),
        PRIOR_WEIGHT / (ever + PRIOR_WEIGHT),
    ]
    n_departures = len(smoothers) + len(departures)
    values = np.empty((n_departures + len(smoothers) + len(context), *expected.shape), np.float32)
    votes = np.zeros((2, *expected.shape), np.float32)
    for row, (part, span, vote, direction) in enumerate(smoothers):
        _smooth(part.sums, part.centre, _decay(span), direction, vote, values[row], values[n_departures + row], votes)
    values[len(smoothers) : n_departures] = departures * GAIN
    for row, value in enumerate(context, -len(context)):
        values[row] = value
    guess = expected + votes[1] / (votes[0] + 1)
    return Features(values, n_departures, expected, guess, here, votes[0], np.broadcast_to(ever, guess.shape))


def _series(today: Departures, links: Links, block: Array, horizon: int, expected: Array) -> list[_Series]:
    """The segment's own departures and speeds come first."""
    own, zero = _gathered(today.own, block, horizon), np.zeros_like(expected)
    # The speeds themselves as well: a queue stays a queue whatever is usual at that time.
    speeds = own.copy()
    speeds[1, horizon:] += own[0, horizon:] * expected[: len(expected) - horizon]
    return [
        _Series(own, OWN, zero),
        _Series(speeds, OWN_SPEED, expected),
        *(_Series(_pooled(today.own, neighbours, block, horizon), LINKED, zero) for neighbours in links),
        _Series(_gathered(today.tiles, today.hierarchy.tile[block], horizon), AREA, zero),
        _Series(_gathered(today.classes, today.hierarchy.road_class[block], horizon), AREA, zero),
        *(_Series(_pooled(today.known, neighbours, block, horizon), LINKED_SPEED, expected) for neighbours in links),
    ]


def _roughness(speeds: Array) -> list[Array]:
    """How much a detector has jumped from one reading to the next, which says how far to trust its last one."""

    def smoothed(sums: Array, span: float) -> Array:
        out = np.zeros((3, *sums.shape[1:]), np.float32)
        _smooth(sums, out[2], _decay(span), 1 if span else 0, 0.0, out[0], out[1], sums)
        return out

    now, before = smoothed(speeds, 0), smoothed(speeds, 0.5)
    weight = speeds[0] * np.minimum(before[1] * 6, 1)
    jumps = np.stack([weight, weight * np.abs(now[0] - before[0]) / GAIN])
    return [np.log(np.maximum(smoothed(jumps, span)[0], 0) + 0.05) + 1.5 for span in ROUGHNESS_SPANS]


def _decay(span: float) -> float:
    return float(np.exp(-1 / span)) if span else 0.0


def _gathered(table: Array, rows: Array, horizon: int) -> Array:
    """From [part, row, interval] to [part, interval, chosen row], `horizon` intervals late."""
    return _turned(table, rows.astype(np.int64), np.arange(table.shape[2]) - horizon)


@kernel
def _turned(table: Array, rows: Array, columns: Array) -> Array:
    out = np.zeros((len(table), len(columns), len(rows)), np.float32)
    for part in range(len(table)):
        for at, row in enumerate(rows):
            for interval, column in enumerate(columns):
                if column >= 0:
                    out[part, interval, at] = table[part, row, column]
    return out


@kernel
def _pooled(own: Array, neighbours: Neighbours, block: Array, horizon: int) -> Array:
    """Weighted sums over each segment's neighbours, each shifted by its lag."""
    n = own.shape[2]
    out, total = np.empty((2, n, len(block)), np.float32), np.empty(n, np.float32)
    for part in range(2):
        for at, segment in enumerate(block):
            total[:] = 0
            for link in range(neighbours.segment.shape[1]):
                weight, lag = neighbours.weight[segment, link], min(max(neighbours.lag[segment, link], horizon), n)
                if weight > 0:
                    _add_scaled(total[lag:], own[part, neighbours.segment[segment, link]], weight)
            for interval in range(n):
                out[part, interval, at] = total[interval]
    return out


@inlined
def _add_scaled(total: Array, series: Array, weight: np.float32) -> None:
    for at in range(len(total)):
        total[at] += weight * series[at]


@non_allocating_kernel
def _smooth(
    sums: Array, centre: Array, decay: float, direction: int, vote: float, mean: Array, sureness: Array, votes: Array
) -> None:
    """The fading mean of the intervals before (direction 1) or after (-1) each one, or of that one alone (0).

    The running sums are built in the outputs and converted in place: flat loops like these are vectorised.
    """
    n, fade = len(mean), np.float32(decay)
    for part, out in ((0, sureness), (1, mean)):
        for step in range(n):
            now = n - 1 - step if direction < 0 else step
            if not direction:
                _fade(out[now], sums[part, now], sums[part, now], fade)
            elif step:
                _fade(out[now], out[now - direction], sums[part, now - direction], fade)
            else:
                out[now] = 0
        if vote:
            _add_scaled(votes[part].reshape(-1), out.reshape(-1), np.float32(vote))
    total, weight, expected = mean.reshape(-1), sureness.reshape(-1), centre.reshape(-1)
    for at in range(len(total)):
        total[at] = GAIN * (total[at] - weight[at] * expected[at]) / (weight[at] + PRIOR_WEIGHT_FLOOR)
    for at in range(len(weight)):
        weight[at] = np.sqrt(weight[at] / (weight[at] + HALF_SATURATION_WEIGHT))


@inlined
def _fade(out: Array, earlier: Array, new: Array, decay: np.float32) -> None:
    for at in range(len(out)):
        out[at] = earlier[at] * decay + new[at] + FLOOR
