"""The historical profile: what each segment's speed usually is at this time of day."""

from collections.abc import Iterable
from datetime import date

import numpy as np
import polars as pl
from scipy.ndimage import uniform_filter1d

from stc_pipeline.config.calendar import PLAIN, CalendarSettings
from stc_pipeline.core.clock import DAY_S, DayGrid
from stc_pipeline.core.compiled import Array

SPAN_S = 3600


def day_weights(today: date, history: list[date], calendar: CalendarSettings = PLAIN) -> list[float]:
    """Weekdays and weekends stand in for each other less and less as days of today's own type accumulate."""
    is_alike = [calendar.are_alike(day, today) for day in history]
    return [1.0 if alike else 1 / (1 + sum(is_alike)) ** 2 for alike in is_alike]


def city_factor(interval: Array, found: Array, usual: Array, grid: DayGrid, prior: float, delay: int = 0) -> Array:
    """By interval: the sum of `found` over that of `usual` in the hour that ends with it, or `delay` intervals before.

    `prior` joins both sums, so that a few observations leave the factor near 1.
    """
    hour = np.concatenate([np.zeros(delay), np.ones(max(SPAN_S // grid.interval_s, 1))])
    sums = (np.convolve(np.bincount(interval, values, grid.n_intervals), hour) for values in (found, usual))
    return np.asarray(np.divide(*(part[: grid.n_intervals] + prior for part in sums)))


def historical_profile(
    days: Iterable[pl.DataFrame], limit_kmh: Array, road_class: Array, interval_s: int, prior: float
) -> Array | None:
    """[slot of the day, segment]: the weighted mean over the hour around the slot. None without any history.

    `days` have columns slot, segment, speed_kmh and weight. The segment's all-day mean joins each hour's with the
    weight `prior`, and the share of the limit kept on its class of road joins that, so thin data do no harm.
    """
    weight, total = np.zeros((2, -(-DAY_S // interval_s), len(limit_kmh)), np.float32)
    for rows in days:
        cells = rows["slot"].to_numpy(), rows["segment"].to_numpy()
        np.add.at(weight, cells, rows["weight"].to_numpy().astype(np.float32))
        np.add.at(total, cells, (rows["weight"] * rows["speed_kmh"]).to_numpy().astype(np.float32))
    own_weight, own_total = weight.sum(axis=0, dtype=np.float64), total.sum(axis=0, dtype=np.float64)
    if not own_weight.any():
        return None
    of_city = (own_total / limit_kmh).sum() / own_weight.sum()
    class_total, class_weight = np.bincount(road_class, own_total / limit_kmh), np.bincount(road_class, own_weight)
    of_class = (class_total + prior * of_city) / (class_weight + prior)
    all_day = (own_total + prior * of_class[road_class] * limit_kmh) / (own_weight + prior)
    span = SPAN_S // 2 // interval_s * 2 + 1
    weight, total = (uniform_filter1d(sums, span, axis=0, mode="wrap") * span for sums in (weight, total))
    return np.asarray((total + (prior * all_day).astype(np.float32)) / (weight + prior))
