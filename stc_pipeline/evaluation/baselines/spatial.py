"""Baselines that read one interval's speeds over the map.

`speeds` is [interval, segment], NaN where vacant, and `centres` is [segment, 2] in metres. Each returns a speed for
each cell, NaN where it has no answer.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from stc_pipeline.core.compiled import Array
from stc_pipeline.evaluation.baselines.cells import CellIndex

K = 4
# The two directions of a street share a centre. Without a floor, the opposite one would take all the weight.
NEAREST_M = 25.0
KRIGING_NEIGHBOURS = 32
VARIOGRAM_INTERVALS = 12
VARIOGRAM_POINTS = 400
VARIOGRAM_EDGES_M = np.array([0, 25, 50, 100, 150, 225, 350, 500, 750, 1100, 1600, 2400, 3600])


def knn(speeds: Array, centres: Array, cells: CellIndex) -> Array:
    estimates = np.full(len(cells.segment), np.nan)
    for interval, rows, distance, nearest in _neighbours(speeds, centres, cells, K):
        estimates[rows] = np.average(speeds[interval, nearest], axis=1, weights=1 / np.maximum(distance, NEAREST_M))
    return estimates


def kriging(speeds: Array, centres: Array, cells: CellIndex) -> Array:
    """The variogram is refitted every few intervals, to the intervals up to then: one alone has too few near pairs."""
    estimates = np.full(len(cells.segment), np.nan)
    variogram, fitted_at = None, 0
    for interval, rows, _, nearest in _neighbours(speeds, centres, cells, KRIGING_NEIGHBOURS):
        if variogram is None or interval >= fitted_at + VARIOGRAM_INTERVALS:
            recent = speeds[max(interval + 1 - VARIOGRAM_INTERVALS, 0) : interval + 1]
            variogram, fitted_at = fit_variogram(recent, centres), interval
        known = np.unique(nearest)
        if variogram is None or len(known) < 3:
            estimates[rows] = speeds[interval, nearest].mean(axis=1)
        else:
            estimates[rows] = krige(centres[known], speeds[interval, known], centres[cells.segment[rows]], variogram)
    return estimates.clip(min=0)


def krige(known: Array, values: Array, wanted: Array, variogram: dict[str, float]) -> Array:
    from pykrige.ok import OrdinaryKriging

    # Not exact: a speed is noisy, and a point at the same place is the other direction, not the cell itself.
    model = OrdinaryKriging(*known.T, values, "exponential", variogram, nlags=1, exact_values=False)
    nearest = min(KRIGING_NEIGHBOURS, len(known))
    return np.asarray(model.execute("points", *wanted.T, backend="loop", n_closest_points=nearest)[0])


def fit_variogram(speeds: Array, centres: Array) -> dict[str, float] | None:
    """PyKrige's exponential model, fitted to pairs within each interval. None if they are too few or all alike.

    PyKrige's own fit takes one interval and spreads its bins evenly over the city, which leaves none for the few
    hundred metres in which speeds are alike.
    """
    from pykrige.variogram_models import exponential_variogram_model

    sums = np.zeros((3, len(VARIOGRAM_EDGES_M)))
    for row in speeds:
        known = np.flatnonzero(~np.isnan(row))
        known = known[:: len(known) // VARIOGRAM_POINTS + 1]
        distance, half_square = pdist(centres[known]), pdist(row[known, None], "sqeuclidean") / 2
        band = np.searchsorted(VARIOGRAM_EDGES_M, distance, "right") - 1
        sums += [np.bincount(band, weights, sums.shape[1]) for weights in (None, distance, half_square)]
    count, distance, semivariance = sums[:, :-1][:, sums[0, :-1] > 0]
    if len(count) < 3 or not (scale := semivariance.sum() / count.sum()) > 0:
        return None

    def misfit(guess: Array) -> Array:
        model = exponential_variogram_model([guess[0], guess[1] * 1000, guess[2]], distance / count)
        # Far pairs are so many that their full weight would drown the near ones, which decide the estimate.
        return np.asarray(count**0.25 * (model - semivariance / count / scale))

    sill, range_km, nugget = least_squares(misfit, [0.5, 1, 0.5], bounds=([0, 0.025, 1e-3], [10, 20, 10])).x
    return {"psill": sill * scale, "range": range_km * 1000, "nugget": nugget * scale}


def _neighbours(speeds: Array, centres: Array, cells: CellIndex, k: int) -> Iterator[tuple[int, Array, Array, Array]]:
    """For each interval with any speed: its rows of `cells`, and [row, up to k] distances and nearest segments."""
    for interval in np.unique(cells.interval):
        rows, known = np.flatnonzero(cells.interval == interval), np.flatnonzero(~np.isnan(speeds[interval]))
        if len(known):
            ranks = list(range(1, min(k, len(known)) + 1))
            distance, nearest = KDTree(centres[known]).query(centres[cells.segment[rows]], ranks)
            yield interval, rows, distance, known[nearest]
