"""Which days of a matrix are weekends, when it does not say."""

import numpy as np

from stc_pipeline.core.compiled import Array

WEEKEND = (5, 6)
FEWEST_DAYS = 3
# The share of the difference between days that the weekend must explain to be believed.
EXPLAINED = 0.5


def is_weekend(day: int, first_weekday: int | None) -> bool:
    return first_weekday is not None and (first_weekday + day) % 7 in WEEKEND


def guess_first_weekday(days: Array, numbers: list[int]) -> int | None:
    """The weekday of day 0 (Monday is 0) that best sets two faster days apart. `days` is [day, interval, segment]."""
    if len(days) < FEWEST_DAYS:
        return None
    is_seen = ~np.isnan(days)
    usual = np.nansum(days, axis=0) / np.maximum(is_seen.sum(axis=0), 1)
    hours = np.unique(np.arange(24) * days.shape[1] // 24)
    total, count = (np.add.reduceat(np.nansum(part, axis=2), hours, axis=1) for part in (days - usual, is_seen))
    curves = total / np.maximum(count, 1)
    best, most = None, EXPLAINED * np.sum((curves - curves.mean(axis=0)) ** 2)
    for weekday in range(7):
        off = np.array([is_weekend(number, weekday) for number in numbers])
        if 0 < off.sum() < len(off):
            gap = curves[off].mean(axis=0) - curves[~off].mean(axis=0)
            explained = np.sum(gap**2) * off.sum() * (~off).sum() / len(off)
            if gap.sum() > 0 and explained > most:
                best, most = weekday, explained
    return best


def day_weight(is_weekend: bool, today_is_weekend: bool, n_alike: int) -> float:
    """Days of the other type stand in until there are enough of today's own."""
    return 1.0 if is_weekend == today_is_weekend else (1.0, 0.3, 0.1, 0.0)[min(n_alike, 3)]
