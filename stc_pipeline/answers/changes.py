"""The change in observed travel time between two sets of days, and how sure it is.

Paces are compared within strata of one segment, type of day and hour, and both sides get the same weights, so that a
fleet that drove at other times or in other places makes no change.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy

from stc_pipeline.core.compiled import Array

N_STRATA = 48
# A segment takes part once its strata hold the equal of this many passes on each side.
FEWEST_PASSES = 4.0
# Whole days differ by about this much, through weather and events. That belief counts as this many days.
DAY_SD, PRIOR_DAYS = 0.035, 4


class Seen(NamedTuple):
    """One day's passes, summed by segment and quarter of an hour."""

    segment: Array
    stratum: Array
    half_hour: Array
    time_s: Array
    distance_m: Array


class Changes(NamedTuple):
    """By way. Times are for the part of it that takes part."""

    times_s: Array
    """[side, way]"""
    margin_s: Array
    """Half of the 95% interval of their difference."""
    passes: Array
    """[side, way]"""
    rest_change: Array
    """Of all other segments, by their traffic, as a share."""


@dataclass(frozen=True)
class Study:
    sides: tuple[Callable[[], Iterable[Seen]], Callable[[], Iterable[Seen]]]
    """Each reads its days anew, so that only one is held at a time."""
    length_m: Array
    hours_a_day: int = 24

    @cached_property
    def observed_share(self) -> Array:
        """By segment, the share of both sides' hours in which a vehicle passed."""
        n_hours, n_days = np.zeros(len(self.length_m)), 0
        for day in chain(*(days() for days in self.sides)):
            is_seen = np.zeros((len(self.length_m), N_STRATA), bool)
            is_seen[day.segment, day.stratum] = True
            n_hours, n_days = n_hours + is_seen.sum(axis=1), n_days + 1
        return n_hours / (n_days * self.hours_a_day)

    @cached_property
    def _sums(self) -> Array:
        """[time or distance, side, segment, stratum]"""
        sums = np.zeros((2, 2, len(self.length_m), N_STRATA), np.float32)
        for side, days in enumerate(self.sides):
            for day in days():
                for total, values in zip(sums[:, side], (day.time_s, day.distance_m), strict=True):
                    np.add.at(total, (day.segment, day.stratum), values.astype(np.float32))
        return sums

    @cached_property
    def _weights(self) -> Array:
        """[segment, stratum]: the harmonic mean of the two sides' distances, which gives the least variance."""
        before_m, after_m = self._sums[1]
        return np.asarray(2 * before_m * after_m / (before_m + after_m + 1e-9))

    @cached_property
    def takes_part(self) -> Array:
        return np.asarray(self._weights.sum(axis=1) >= 0.999 * FEWEST_PASSES * np.maximum(self.length_m, 0.1))

    def changes(self, ways: "scipy.sparse.csr_array") -> Changes:
        """`ways` is [way, segment]: the metres of each segment that count."""
        (time_s, distance_m), weight_m = self._sums, self._weights.sum(axis=1) * self.takes_part
        shares = self._weights * (self.takes_part / (weight_m + 1e-9))[:, None].astype(np.float32)
        paces = np.sum(shares * time_s / (distance_m + 1e-9), axis=2, dtype=np.float64)
        passes = np.sum(distance_m * (shares > 0), axis=2) / np.maximum(self.length_m, 0.1)
        spent_s = (paces * weight_m).T
        rest_s = spent_s.sum(axis=0) - (ways > 0) @ spent_s
        times_s = (ways @ paces.T).T
        with np.errstate(divide="ignore", invalid="ignore"):
            rest_change = np.where(rest_s[:, 0] > 1e-6 * spent_s.sum(), rest_s[:, 1] / rest_s[:, 0] - 1, np.nan)
            return Changes(
                times_s,
                self._margin(ways, shares, times_s),
                (ways @ passes.T).T / (ways @ self.takes_part),
                rest_change,
            )

    def _margin(self, ways: "scipy.sparse.csr_array", shares: Array, times_s: Array) -> Array:
        """Passes in one half hour share their traffic, and those of one day its weather; neither are independent."""
        by_half_hour, by_day, believed, spare_days, few_halves = np.zeros((5, ways.shape[0]))
        for side, time_s in enumerate(times_s):
            errors = [self._errors(ways, shares, side, day, time_s) for day in self.sides[side]()]
            halves, days, n_days, lumpiness = np.sum(errors, axis=0)
            by_half_hour += halves
            by_day += np.where(n_days > 1, days * n_days / (n_days - 1), halves + (DAY_SD * time_s) ** 2)
            believed += halves + (DAY_SD * time_s) ** 2 / n_days
            spare_days += n_days - 1
            few_halves = np.maximum(few_halves, lumpiness)
        variance = (spare_days * by_day + PRIOR_DAYS * believed) / (spare_days + PRIOR_DAYS)
        # Each part is widened as Student's t asks for the number of half hours, or of days, that it rests on.
        within = scipy.special.stdtrit(np.maximum(1 / few_halves - 1, 2), 0.975) ** 2 * by_half_hour
        between = scipy.special.stdtrit(spare_days + 4 * PRIOR_DAYS, 0.975) ** 2 * np.maximum(
            variance - by_half_hour, 0
        )
        return np.asarray(np.sqrt(within + between))

    def _errors(
        self, ways: "scipy.sparse.csr_array", shares: Array, side: int, day: Seen, time_s: Array
    ) -> list[Array]:
        """By way: a day's squared errors by half hour and as a whole, whether it has any, and its squared weights."""
        both_s, both_m = self._sums[:, :, day.segment, day.stratum].sum(axis=1)
        pull = shares[day.segment, day.stratum] / (self._sums[1, side, day.segment, day.stratum] + 1e-9)
        # A pass is part of the mean that it is measured against, which hides some of its error.
        hidden = np.sqrt(np.maximum(1 - day.distance_m / both_m, 0.25))
        usual_s = day.distance_m * both_s / both_m
        taken, fitted, expected = (
            (ways @ scipy.sparse.csr_array((pull * values, (day.segment, day.half_hour)), (len(shares), 48))).toarray()
            for values in (day.time_s / hidden, usual_s / hidden, usual_s)
        )
        pooled_s = (ways @ np.sum(shares * self._pooled_pace, axis=1))[:, None]
        errors, weights = taken - fitted * time_s[:, None] / pooled_s, expected / pooled_s
        return [np.sum(errors**2, axis=1), errors.sum(axis=1) ** 2, weights.any(axis=1), np.sum(weights**2, axis=1)]

    @cached_property
    def _pooled_pace(self) -> Array:
        return np.asarray(self._sums[0].sum(axis=0) / (self._sums[1].sum(axis=0) + 1e-9))
