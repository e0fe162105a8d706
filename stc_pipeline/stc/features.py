"""What the regressor sees of a cell: recent and following departures here, on linked segments and around."""

from dataclasses import dataclass

import numpy as np

from stc_pipeline.compiled import Array, kernel, leaf
from stc_pipeline.stc.links import Links, Neighbours
from stc_pipeline.stc.scene import Scene

import os
# Memories of the smoothers, in intervals.
OWN_SPANS = eval(os.environ.get("OWN", "(1.0, 4.0, 24.0)"))
LINK_SPANS = eval(os.environ.get("LINK", "(1.0, 6.0)"))
AREA_SPANS = (6.0,)
# Keeps a smoother's state out of the subnormal numbers, on which processors crawl.
FLOOR = np.float32(1e-15)
FAINT = np.float32(float(os.environ.get("FAINT", 0.02)))
HALF_SURE = np.float32(2.0)
GAIN = np.float32(4.0)


@dataclass(frozen=True)
class Features:
    """Arrays of [interval, segment of the block], stacked in `values`; its first `n_departures` are departures."""

    values: Array
    n_departures: int
    guess: Array
    """A plain weighted mean. The regressor learns what to add, so it is the answer until there is data to learn from."""
    here: Array
    recent: Array
    ever: Array
    """Weight of evidence in the cell; lately on it or its neighbours; on the segment at any time."""


def features(scene: Scene, links: Links, block: Array, horizon: int) -> Features:
    """For the segments `block`. With `horizon` 1, row n holds only what was known when interval n - 1 ended."""
    n, profile = len(scene.slots), scene.profile
    shape = (n, len(block))

    def gathered(sums: Array, rows: Array) -> Array:
        out = np.zeros((len(sums), *shape), np.float32)
        out[:, horizon:] = sums[:, rows, : n - horizon].transpose(0, 2, 1)
        return out

    def by_slot(table: Array) -> Array:
        return np.ascontiguousarray(table[:, block % table.shape[1]].transpose(0, 2, 1)[:, scene.slots])

    def linked(neighbours: Neighbours) -> Array:
        out = np.zeros((2, *shape), np.float32)
        _pool(scene.own, neighbours, block, horizon, out)
        return out

    expected = by_slot(profile.usual) + gathered(scene.level, block)
    own = [gathered(sums, block) for sums in scene.own]
    # The speeds themselves as well: a queue stays a queue whatever is usual at that time.
    plain = own[0].copy()
    plain[1, horizon:] += own[0][0, horizon:] * expected[0, : n - horizon]
    groups = [
        (own[0], OWN_SPANS, None),
        *((sums, LINK_SPANS, None) for sums in own[1:]),
        (plain, OWN_SPANS[:2], expected[0]),
        *((linked(neighbours), LINK_SPANS, None) for neighbours in links),
        (gathered(scene.tiles, scene.layout.tile[block]), AREA_SPANS, None),
        (gathered(scene.classes, scene.layout.road_class[block]), AREA_SPANS, None),
    ]
    directions = (1, -1) if scene.looks_ahead else (1,)
    n_smooth = sum(1 + len(spans) * len(directions) for _, spans, _ in groups)
    n_departures = n_smooth + 3 * len(own) - 1
    values = np.empty((n_departures + n_smooth + 4 + 2 * len(own), *shape), np.float32)
    zero, row = np.zeros(shape, np.float32), 0
    pooled = np.zeros((2, *shape), np.float32)
    for number, (sums, spans, centre) in enumerate(groups):
        for span, direction in [(0.0, 0), *((span, way) for span in spans for way in directions)]:
            decay = np.float32(np.exp(-1 / span) if span else 0)
            share = 0.0 if centre is not None or span > 6 or number >= len(groups) - 2 else 1.0 if number < len(own) else 0.3
            _smooth(sums, decay, direction, zero if centre is None else centre, np.float32(share * (0.3 if span > 1 else 1)), values[row], values[n_departures + row], pooled)
            row += 1
    detail = np.stack([by_slot(part) for part in profile.detail], axis=1).reshape(2, -1, *shape)
    values[row : row + 2 * len(own)] = detail[0] * GAIN
    values[row + 2 * len(own) : n_departures] = (expected[1:] - expected[0]) * GAIN
    seen = own[-1][0].sum(axis=0) if scene.looks_ahead else own[-1][0].cumsum(axis=0)
    ever = seen + profile.weight[-1, block]
    values[-4] = (expected[0] - 0.7) * GAIN
    values[-4 - 2 * len(own) : -4] = detail[1] / (detail[1] + 8)
    values[-3] = np.log1p(ever) / 4
    values[-2] = np.log(scene.layout.free_flow[block] / 50)
    values[-1] = np.log((scene.layout.length_m[block] + 10) / 100)
    guess = expected[0] + pooled[1] / (pooled[0] + 1)
    return Features(values, n_departures, guess, sum(sums[0] for sums in own), pooled[0], np.broadcast_to(ever, shape))


@kernel
def _pool(own: Array, neighbours: Neighbours, block: Array, horizon: int, out: Array) -> None:
    """Weighted sums over each segment's neighbours, each shifted by its lag."""
    n = own.shape[3]
    total = np.empty(n, np.float32)
    for part in range(2):
        for at, segment in enumerate(block):
            total[:] = 0
            for link in range(neighbours.segment.shape[1]):
                weight, lag = neighbours.weight[segment, link], min(max(neighbours.lag[segment, link], horizon), n)
                if weight > 0:
                    for channel in range(len(own)):
                        _add_scaled(total[lag:], own[channel, part, neighbours.segment[segment, link]], weight)
            for interval in range(n):
                out[part, interval, at] = total[interval]


@leaf
def _add_scaled(total: Array, series: Array, weight: float) -> None:
    for at in range(len(total)):
        total[at] += weight * series[at]


@kernel
def _smooth(
    sums: Array, decay: float, direction: int, centre: Array, share: float, mean: Array, sureness: Array, pooled: Array
) -> None:
    """The fading mean of the intervals before (direction 1) or after (-1) each one, or of that one alone (0)."""
    n, width = mean.shape
    weight, total = np.zeros(width, np.float32), np.zeros(width, np.float32)
    for step in range(n):
        now = n - 1 - step if direction < 0 else step
        if step or not direction:
            for at in range(width):
                weight[at] = weight[at] * decay + sums[0, now - direction, at] + FLOOR
            for at in range(width):
                total[at] = total[at] * decay + sums[1, now - direction, at] + FLOOR
        for at in range(width):
            mean[now, at] = GAIN * (total[at] - weight[at] * centre[now, at]) / (weight[at] + FAINT)
        for at in range(width):
            sureness[now, at] = np.sqrt(weight[at] / (weight[at] + HALF_SURE))
        if share:
            for at in range(width):
                pooled[0, now, at] += share * weight[at]
            for at in range(width):
                pooled[1, now, at] += share * total[at]
