"""ARIMA and the Kalman filter, fitted by statsmodels. Both predict a cell from the segment's earlier speeds alone.

A segment has too few speeds to fit a model of its own: a dozen noisy values give wild parameters. So parameters are
fitted by maximum likelihood to many segments' past at once, and each segment is then filtered with them.
"""

import warnings
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

from stc_pipeline.core.compiled import Array
from stc_pipeline.evaluation.baselines.cells import CellIndex
from stc_pipeline.evaluation.baselines.temporal import last_value, running_mean

Order = tuple[int, int, int]
ORDERS: tuple[Order, ...] = ((1, 0, 0), (1, 0, 1), (0, 1, 1), (2, 0, 1))
FEWEST_SPEEDS = 100
REFIT_GROWTH = 4
FITTED_STEPS = 8000
GAP_STEPS = 24


def arima(speeds: Array, cells: CellIndex) -> Array:
    """The series is the departure from the segment's mean so far, which stands for the model's constant."""
    columns, column = np.unique(cells.segment, return_inverse=True)
    mean = running_mean(speeds[:, columns])
    departure = _predict(speeds, speeds[:, columns] - mean, CellIndex(cells.interval, column), ORDERS)
    return np.asarray(np.maximum(mean[cells.interval, column] + departure, 0))


def kalman(speeds: Array, cells: CellIndex) -> Array:
    columns, column = np.unique(cells.segment, return_inverse=True)
    level = _predict(speeds, speeds[:, columns].astype(np.float64), CellIndex(cells.interval, column), (None,))
    # Before its first speed the filter's level is an arbitrary 0.
    return np.where(np.isnan(last_value(speeds, cells)), np.nan, level)


def build_model(series: Array, order: Order | None) -> Any:
    """ARIMA of that order, or (None) the local level model."""
    return UnobservedComponents(series, "local level") if order is None else SARIMAX(series, order=order)


def one_step_ahead(series: Array, order: Order | None, parameters: Array) -> Array:
    """[interval, column]: each value as predicted from those before it in its column.

    This is statsmodels' filter with statsmodels' matrices, on all columns at once; a call for each is far slower.
    """
    model = build_model(np.zeros(2), order)
    start = model.filter(parameters, return_ssm=True)
    design, transition, noise = model["design"][0], model["transition"], model["obs_cov"][0, 0]
    drift = model["selection"] @ model["state_cov"] @ model["selection"].T
    state = np.tile(start.initial_state, (series.shape[1], 1))
    covariance = np.tile(start.initial_state_cov, (series.shape[1], 1, 1))
    predicted = np.empty(series.shape)
    for interval, values in enumerate(series):
        predicted[interval], shared = state @ design, covariance @ design
        gain = shared * (~np.isnan(values) / (shared @ design + noise))[:, None]
        state = (state + gain * np.nan_to_num(values - predicted[interval])[:, None]) @ transition.T
        covariance = transition @ (covariance - gain[:, :, None] * shared[:, None, :]) @ transition.T + drift
    return predicted


def _predict(speeds: Array, series: Array, cells: CellIndex, orders: tuple[Order | None, ...]) -> Array:
    estimates = np.full(len(cells.segment), np.nan)
    for first, end in pairwise([*_refits(speeds, int(cells.interval.min(initial=len(speeds)))), len(speeds)]):
        is_due = (cells.interval >= first) & (cells.interval < end)
        if is_due.any() and (fitted := _fit(_end_to_end(speeds[:first], None not in orders).tobytes(), orders)):
            columns, column = np.unique(cells.segment[is_due], return_inverse=True)
            estimates[is_due] = one_step_ahead(series[:end, columns], *fitted)[cells.interval[is_due], column]
    return estimates


def _refits(speeds: Array, start: int) -> Iterator[int]:
    """The intervals before which to fit: `start`, or when there is enough, and whenever there is much more."""
    known, wanted = np.cumsum([0, *np.sum(~np.isnan(speeds), axis=1)]), FEWEST_SPEEDS
    for interval in range(start, len(speeds)):
        if known[interval] >= wanted:
            wanted = REFIT_GROWTH * known[interval]
            yield interval


def _end_to_end(speeds: Array, from_running_mean: bool) -> Array:
    """One series of several segments' departures, with gaps between. Busy segments are likelier, as when scoring."""
    counts = np.cumsum(np.sum(~np.isnan(speeds), axis=0))
    golden_steps = np.arange(1, FITTED_STEPS // GAP_STEPS) * 0.618034 % 1
    parts: list[Array] = []
    for segment in dict.fromkeys(np.searchsorted(counts, golden_steps * counts[-1], "right")):
        known = np.flatnonzero(~np.isnan(speeds[:, segment]))
        own = speeds[known[0] : known[-1] + 1, segment].astype(np.float64)
        parts += [own - (running_mean(own) if from_running_mean else np.nanmean(own)), np.full(GAP_STEPS, np.nan)]
        if sum(map(len, parts)) >= FITTED_STEPS:
            break
    return np.concatenate(parts)


@lru_cache(maxsize=8)
def _fit(values: bytes, orders: tuple[Order | None, ...]) -> tuple[Order | None, Array] | None:
    """The order with the lowest AIC, and its parameters. Cached, because a day's trials share the day before."""
    series = np.frombuffer(values)
    known = series[~np.isnan(series)]
    if len(known) < 10 or not (variance := known.var()) > 1e-9:
        return None
    fits = []
    for order in orders:
        model = build_model(series, order)
        # The library's own starting values ignore gaps, and these series are mostly gaps.
        start = [variance / 2, variance / 50] if order is None else _starting_values(order, variance)
        with warnings.catch_warnings(action="ignore"):
            try:
                parameters = model.fit(start, disp=False, return_params=True)
            except np.linalg.LinAlgError:
                continue
            if np.isfinite(aic := 2 * len(parameters) - 2 * model.loglike(parameters)):
                fits.append((aic, order, parameters))
    return min(fits, key=lambda fit: fit[0])[1:] if fits else None


def _starting_values(order: Order, variance: float) -> list[float]:
    return [*(0.7, 0.0)[: order[0]], *(-0.5,) * order[2], variance]
