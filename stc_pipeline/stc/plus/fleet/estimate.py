"""From earlier days and today to speeds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stc_pipeline.core.compiled import Array, ordered_map
from stc_pipeline.stc.plus.fleet.areas import BEFORE_NOW, WHOLE_DAY, find_areas
from stc_pipeline.stc.plus.fleet.cells import FleetDay, Pieces
from stc_pipeline.stc.plus.fleet.filling import Output, Segments, fill_stretches
from stc_pipeline.stc.plus.fleet.jams import jam_chain, jam_chances
from stc_pipeline.stc.plus.fleet.neighbours import Correlations, StretchPairs, choose_neighbours, learn_correlations
from stc_pipeline.stc.plus.fleet.paces import (
    DISTANCE,
    EXPECTED,
    STRETCH_PRIOR,
    TIME,
    Paces,
    learn_paces,
    lone_factors,
    no_paces,
    report_factors,
    segment_factors,
    unevenness,
)
from stc_pipeline.stc.plus.fleet.pooling import Pool, as_found
from stc_pipeline.stc.plus.fleet.series import N_ROWS, DayModel, Evidence
from stc_pipeline.stc.plus.fleet.stretches import Stretches
from stc_pipeline.stc.plus.fleet.time_of_day import N_SLOTS, SLOT_S, TimeOfDay, learn_time_of_day, slot_of
from stc_pipeline.stc.result import Completion

STRETCHES_PER_CALL = 512
# Log variances of a speed: on any road, on one that nobody has driven, and on any road without reported speeds.
BASE_VARIANCE, UNSEEN_VARIANCE, SHARING_VARIANCE = 0.004, 0.06, 0.015
# Passes that halve the variance of not knowing a road.
HALF_KNOWN_PASSES = 10.0
# Time may be put this far from where it was spent, which matters on a short segment.
PLACING_M = 6.0


@dataclass(frozen=True)
class FleetProfile:
    """All that is kept of the earlier days."""

    stretches: Stretches
    pairs: StretchPairs
    interval_s: int
    paces: Paces
    time_of_day: TimeOfDay
    correlations: Correlations
    pool: Pool = as_found


def learn_profile(
    stretches: Stretches, pairs: StretchPairs, days: Sequence[FleetDay], interval_s: int, pool: Pool = as_found
) -> FleetProfile:
    paces, chances = learn_paces(no_paces(stretches), days, stretches, interval_s, pool)
    time_of_day = learn_time_of_day(days, chances, stretches, paces.pace, interval_s, pool)
    expected = ((day.cells, _usual_seconds(day, paces.pace, time_of_day)) for day in days)
    correlations = learn_correlations(pairs, expected, paces.pace, interval_s, pool)
    return FleetProfile(stretches, pairs, interval_s, paces, time_of_day, correlations, pool)


def with_today(profile: FleetProfile, today: FleetDay) -> FleetProfile:
    """For an estimate with the whole day in view. On a first day this is all that the paces rest on."""
    return replace(
        profile, paces=learn_paces(profile.paces, [today], profile.stretches, profile.interval_s, profile.pool)[0]
    )


def _usual_seconds(day: FleetDay, pace: Array, time_of_day: TimeOfDay) -> Array:
    stretch = day.cells.stretch
    return np.asarray(day.cells.distance_m * pace[stretch] * time_of_day.factor[stretch, slot_of(day)])


@dataclass(frozen=True)
class Estimator:
    """A day's evidence, weighed. It takes no room by the cell until `fill` is asked for some segments."""

    model: DayModel
    evidence: Evidence
    pieces: Pieces
    stretches: Stretches
    segments: Segments
    n_intervals: int

    def fill(self, segments: Array, threads: int = 0) -> Completion:
        shape = (len(segments), self.n_intervals)
        extra = (0, 0) if self.model.sight == BEFORE_NOW else shape
        row = np.full(len(self.stretches.of_segment), -1, np.int32)
        row[segments] = np.arange(len(segments))
        low, high = np.empty((2, *extra), np.float32)
        out = Output(np.empty(shape, np.float32), low, high, np.empty(extra, np.uint8), row)
        chosen = np.unique(self.stretches.of_segment[segments])

        def fill(first: int) -> None:
            some, work = chosen[first : first + STRETCHES_PER_CALL], np.zeros((N_ROWS, len(self.model.slot)))
            fill_stretches(self.model, self.evidence, self.pieces, self.stretches, self.segments, some, work, out)

        list(ordered_map(fill, range(0, len(chosen), STRETCHES_PER_CALL), threads))
        return Completion(out.speeds.T, out.source.T, out.low.T, out.high.T)


def estimate(profile: FleetProfile, today: FleetDay, sight: int, lead: int = 0, threads: int = 0) -> Completion:
    return estimator(profile, today, sight, lead).fill(np.arange(len(profile.stretches.of_segment)), threads)


def estimator(profile: FleetProfile, today: FleetDay, sight: int, lead: int = 0) -> Estimator:
    """The first `lead` intervals of `today` replay the end of the day before, and are left out of the result."""
    stretches, pace, interval_s, cells = profile.stretches, profile.paces.pace, profile.interval_s, today.cells
    odds, chance = jam_chances(cells, stretches, pace, interval_s, sight == WHOLE_DAY, needs_witnesses=True)
    usual_s, passes = _usual_seconds(today, pace, profile.time_of_day), profile.paces.passes(stretches)
    free = (cells.stretch, cells.interval, (1 - chance) * cells.time_s, (1 - chance) * usual_s)
    areas = find_areas(stretches, pace, free, len(today.clock_s), interval_s, sight, profile.pool)
    evidence = Evidence(cells, odds, chance, usual_s * areas.factor(*free[:2]))
    model = DayModel(
        sight,
        float(interval_s),
        np.clip((today.clock_s + interval_s / 2) / SLOT_S - 0.5, 0, N_SLOTS - 1),
        pace,
        (passes + STRETCH_PRIOR) * stretches.length_m * pace,
        profile.time_of_day,
        areas,
        jam_chain(stretches, pace, interval_s),
        choose_neighbours(profile.pairs, profile.correlations, passes),
    )
    return Estimator(model, evidence, today.pieces, stretches, _segments(profile), len(today.clock_s) - lead)


def _shared(profile: FleetProfile) -> Array:
    """By stretch, from 1 without any reported speed to 0. A few reports already pin most of the time down."""
    sums, length_m = profile.paces.sums, profile.stretches.length_m
    return np.asarray((1 - np.minimum(sums[EXPECTED] / (sums[DISTANCE] + length_m), 1)) ** 4)


def _segments(profile: FleetProfile) -> Segments:
    stretches, paces = profile.stretches, profile.paces
    stretch, passes = stretches.of_segment, paces.passes(stretches)
    variance = BASE_VARIANCE + UNSEEN_VARIANCE / (1 + passes / HALF_KNOWN_PASSES)
    variance += SHARING_VARIANCE * _shared(profile)
    return Segments(
        (report_factors(paces, stretches) / lone_factors(paces, stretches, profile.interval_s, profile.pool))[stretch]
        / segment_factors(paces, stretches),
        unevenness(paces, profile.pool)[stretch],
        variance[stretch] + (PLACING_M / (stretches.segment_m + 2 * PLACING_M)) ** 2,
        (paces.sums[TIME] > 0)[stretch],
    )
