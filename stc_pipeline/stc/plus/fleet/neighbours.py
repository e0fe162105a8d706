"""Which stretches speak for each other, how strongly, and at what lag: measured on every pass of the earlier days."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array, leaf
from stc_pipeline.stc.plus.fleet.cells import Cells
from stc_pipeline.stc.plus.fleet.paces import sums_between
from stc_pipeline.stc.plus.fleet.pooling import Pool, as_found
from stc_pipeline.stc.plus.fleet.stretches import Stretches
from stc_pipeline.stc.plus.links import Neighbours, strongest

# Pairs with more road than this between them are left out.
LONGEST_GAP_M = 150.0
# Nearness is halved at this distance from centre to centre.
HALF_NEAR_M = 200.0
MOST_NEIGHBOURS = 8
# The tail of a queue moves upstream at about this speed.
QUEUE_WAVE_MS = 2.0
MAX_LAG = 12
# Two vehicles' delays correlate only this much even where the roads do, since most of each delay is its own.
USUAL_CORRELATION = 0.05
# Shared intervals at which a pair's own correlation is believed by half, and the whole city's.
PAIR_PRIOR, CITY_PRIOR = 300.0, 2000.0
MOST_LIKENESS = 3.0
HIGHEST_Z = 3.0


class StretchPairs(NamedTuple):
    upstream: Array
    stretch: Array
    distance_m: Array
    row: Array
    """The pair of segments that stands for it."""


class Correlations(NamedTuple):
    """By pair. A positive lag is traffic arriving from upstream; a negative one is a queue growing back."""

    lag: Array
    correlation: Array
    n_intervals: Array
    believed: Array
    """The correlation, shrunk towards the city's."""


def stretch_pairs(stretches: Stretches, upstream: Array, segment: Array, distance_m: Array) -> StretchPairs:
    """From pairs of segments. Each pair of stretches is taken once, where they are nearest."""
    gap_m = distance_m - (stretches.segment_m[upstream] + stretches.segment_m[segment]) / 2
    rows = np.flatnonzero(gap_m <= LONGEST_GAP_M)
    rows = rows[np.argsort(gap_m[rows], kind="stable")]
    before, after = stretches.of_segment[upstream[rows]], stretches.of_segment[segment[rows]]
    first = np.unique(after.astype(np.int64) * len(stretches.length_m) + before, return_index=True)[1]
    first = first[before[first] != after[first]]
    before, after, rows = before[first], after[first], rows[first]
    return StretchPairs(before, after, gap_m[rows] + (stretches.length_m[before] + stretches.length_m[after]) / 2, rows)


def no_correlations(pairs: StretchPairs) -> Correlations:
    n = len(pairs.stretch)
    return Correlations(np.zeros(n, np.int32), np.full(n, np.nan), np.zeros(n), np.full(n, USUAL_CORRELATION))


def learn_correlations(
    pairs: StretchPairs, days: Iterable[tuple[Cells, Array]], pace: Array, interval_s: int, pool: Pool = as_found
) -> Correlations:
    """`days` have the seconds expected in each cell. Each pair keeps the best of no lag, traffic's and a queue's."""
    drive_s = pairs.distance_m * (pace[pairs.upstream] + pace[pairs.stretch]) / 2
    delays_s = np.column_stack([np.zeros_like(drive_s), drive_s, -pairs.distance_m / QUEUE_WAVE_MS])
    lags = np.clip(np.rint(delays_s / interval_s), -MAX_LAG, MAX_LAG).astype(np.int32)
    lags[:, 2] = np.minimum(lags[:, 2], -1)
    products, counts = np.zeros((2, *lags.shape))
    for cells, usual_s in days:
        dense = np.full(int(cells.interval.max(initial=0)) + 2 * MAX_LAG + 1, -1, np.int64)
        _add_products(cells, _z_scores(cells, usual_s), pairs, lags, dense, products, counts)
    city = (products.sum(axis=0) + np.array([1, 1, 0.5]) * USUAL_CORRELATION * CITY_PRIOR) / (
        counts.sum(axis=0) + CITY_PRIOR
    )
    believed = (products + pool(city) * PAIR_PRIOR) / (counts + PAIR_PRIOR)
    best = np.arange(len(lags)), believed.argmax(axis=1)
    measured = np.where(counts[best] > 0, np.clip(products[best] / np.maximum(counts[best], 1), -1, 1), np.nan)
    return Correlations(lags[best], measured, counts[best], believed[best])


def _z_scores(cells: Cells, usual_s: Array) -> Array:
    """Departures on a scale where a stretch's have a mean square of about 1. Roots tame the long waits."""
    departure, count = np.sqrt(cells.time_s) - np.sqrt(usual_s), np.diff(cells.start)
    departure -= np.repeat(sums_between(departure, cells.start) / (count + 2), count)
    variance = (sums_between(departure**2, cells.start) + 0.1) / np.maximum(count, 1)
    return np.asarray(np.clip(departure / np.repeat(np.sqrt(variance), count), -HIGHEST_Z, HIGHEST_Z), np.float32)


@leaf
def _add_products(
    cells: Cells, z: Array, pairs: StretchPairs, lags: Array, row_at: Array, products: Array, counts: Array
) -> None:
    """Only cells of different folds are compared: one vehicle on both roads shows its driver, not the traffic."""
    for pair in range(len(lags)):
        stretch, upstream = pairs.stretch[pair], pairs.upstream[pair]
        first, end = cells.start[stretch], cells.start[stretch + 1]
        if pair == 0 or pairs.stretch[pair - 1] != stretch:
            for row in range(first, end):
                row_at[cells.interval[row] + MAX_LAG] = row
        for which in range(lags.shape[1] if end > first else 0):
            for other in range(cells.start[upstream], cells.start[upstream + 1]):
                row = row_at[cells.interval[other] + lags[pair, which] + MAX_LAG]
                if first <= row < end and not cells.folds[row] & cells.folds[other]:
                    products[pair, which] += z[row] * z[other]
                    counts[pair, which] += 1


def choose_neighbours(pairs: StretchPairs, found: Correlations, passes: Array) -> Neighbours:
    """Each pair serves both its ends, by nearness, by how alike their flows are, and by their correlation."""
    one, other = passes[pairs.upstream] + 1, passes[pairs.stretch] + 1
    weight = np.minimum(one, other) / np.maximum(one, other) / (1 + pairs.distance_m / HALF_NEAR_M)
    weight *= np.clip(found.believed / USUAL_CORRELATION, 0, MOST_LIKENESS)
    ends = np.concatenate([pairs.stretch, pairs.upstream]), np.concatenate([pairs.upstream, pairs.stretch])
    return strongest(*ends, np.concatenate([found.lag, -found.lag]), np.tile(weight, 2), len(passes), MOST_NEIGHBOURS)
