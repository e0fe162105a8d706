"""Each stretch's usual pace over all hours, with the jams left out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.plus.fleet.cells import Cells, FleetDay
from stc_pipeline.stc.plus.fleet.jams import JAM_S, jam_chances
from stc_pipeline.stc.plus.fleet.pooling import Pool, as_found
from stc_pipeline.stc.plus.fleet.stretches import Stretches, combined, kind_of

# With no evidence at all, traffic is taken to lose this much on its cruising pace.
FIRST_DELAY_FACTOR = 1.1
# Passes at which a departure is believed by half: of a kind of road, of that kind in one tile, of a stretch from its
# kind, and of a segment from its stretch.
KIND_PRIOR, ZONE_PRIOR, STRETCH_PRIOR, SEGMENT_PRIOR = 30.0, 40.0, 4.0, 2.0
# A stretch counts for at most this many passes among its like, so that it alone cannot set their level.
MOST_PASSES = 30.0
# Before the jams are known, a cell counts by half if each vehicle in it lost this long.
SUSPECT_DELAY_S = 40.0
# Even a day unlike today says something of a road that few vehicles use.
LEAST_DAY_WEIGHT = 0.2
ROUNDS = 2
# Reported speeds set a stretch's level once they are many: by half when they stand for this many passes.
REPORT_PRIOR = 300.0
# A lone stop counts for at most this long, a red light's time, and by this much. Its share is believed by half after
# this much time.
LONGEST_LONE_S, LONE_WEIGHT, LONE_PRIOR_S = 60.0, 0.85, 1500.0
MOST_LONE_SHARE = 0.5
# Lone stops count for nothing in cells of the first length, and in full from the second.
LONE_INTERVALS_S = (80, 300)
# The relative variance of cells' times on a road with waits, and the cells at which a stretch's own counts by half.
UNEVEN_VARIANCE, UNEVEN_PRIOR = 0.04, 10.0
# Rows of sums, by stretch or by segment.
TIME, DISTANCE, REPORTED, EXPECTED, LONE, PASSES, SQUARES, N_SUMS = range(8)


class Paces(NamedTuple):
    pace: Array
    """By stretch, in seconds a metre."""
    sums: Array
    segment_sums: Array

    def passes(self, stretches: Stretches) -> Array:
        return np.asarray(self.sums[DISTANCE] / stretches.length_m)


def no_paces(stretches: Stretches) -> Paces:
    sums = np.zeros((N_SUMS, len(stretches.length_m))), np.zeros((2, len(stretches.segment_m)))
    return Paces(FIRST_DELAY_FACTOR * stretches.free_pace, *sums)


def learn_paces(
    known: Paces, days: Sequence[FleetDay], stretches: Stretches, interval_s: int, pool: Pool = as_found
) -> tuple[Paces, list[Array]]:
    """`known` with the evidence of `days` added, and the chance of a jam in each of their cells."""
    chances = [_suspicion(day, stretches) for day in days]
    paces = _with_days(known, days, chances, stretches, pool)
    for _ in range(ROUNDS):
        chances = [jam_chances(day.cells, stretches, paces.pace, interval_s)[1] for day in days]
        paces = _with_days(known, days, chances, stretches, pool)
    for day, chance in zip(days, chances, strict=True):
        paces.sums[LONE:] += max(day.weight, LEAST_DAY_WEIGHT) * _scatter(
            day.cells, chance, paces.pace, stretches, interval_s
        )
    return paces, chances


def _scatter(cells: Cells, chance: Array, pace: Array, stretches: Stretches, interval_s: int) -> Array:
    """The sums LONE to SQUARES: time lost in stops that nobody else shared, and how much the other cells vary."""
    stretch = cells.stretch
    usual_s = cells.distance_m * pace[stretch].astype(np.float32)
    is_near = (stretch[1:] == stretch[:-1]) & (np.diff(cells.interval) <= max(JAM_S // interval_s, 1))
    is_witness = is_near & (cells.folds[1:] != cells.folds[:-1])
    shared = np.maximum(np.append(is_witness * chance[1:], 0), np.append(0, is_witness * chance[:-1]))
    lone_s = chance * (1 - shared) * np.clip(cells.time_s - usual_s, 0, LONGEST_LONE_S)
    counts = (1 - chance) * (2 * cells.distance_m > stretches.length_m[stretch])
    squares = counts * np.minimum((cells.time_s / (usual_s + 1e-3) - 1) ** 2, 1)
    return np.array([sums_between(values, cells.start) for values in (lone_s, counts, squares)])


def lone_factors(paces: Paces, stretches: Stretches, interval_s: int, pool: Pool) -> Array:
    """By stretch. A lone stop is no jam and stays out of the pace, but such stops are part of every journey's time.

    Most short cells hold no such stop, and would be made too slow by its mean.
    """
    weight = LONE_WEIGHT * np.interp(interval_s, LONE_INTERVALS_S, (0, 1))
    lone_s, time_s = paces.sums[LONE], paces.sums[TIME]
    share = np.full(len(time_s), pool(lone_s.sum() / (time_s.sum() + LONE_PRIOR_S)))
    share *= pool(_ratios(stretches.road_type, lone_s, share * time_s, LONE_PRIOR_S))[stretches.road_type]
    for group in (combined(stretches.tile, stretches.road_type), np.arange(len(time_s))):
        share *= _ratios(group, lone_s, share * time_s, LONE_PRIOR_S)[group]
    return np.asarray(1 + weight * np.minimum(share, MOST_LONE_SHARE))


def unevenness(paces: Paces, pool: Pool) -> Array:
    """By stretch, from 0 if all its cells take the same time to 1 if they vary as waits at signals make them."""
    squares, count = paces.sums[SQUARES], paces.sums[PASSES]
    overall = pool((squares.sum() + UNEVEN_PRIOR * UNEVEN_VARIANCE) / (count.sum() + UNEVEN_PRIOR))
    return np.asarray(np.minimum((squares + UNEVEN_PRIOR * overall) / (count + UNEVEN_PRIOR) / UNEVEN_VARIANCE, 1))


def _suspicion(day: FleetDay, stretches: Stretches) -> Array:
    cells, stretch = day.cells, day.cells.stretch
    vehicles = np.maximum(cells.distance_m / stretches.length_m[stretch], 1)
    delay_s = np.maximum(cells.time_s - cells.distance_m * stretches.free_pace[stretch], 0) / vehicles
    return np.asarray(delay_s**2 / (delay_s**2 + SUSPECT_DELAY_S**2), np.float32)


def _with_days(
    known: Paces, days: Sequence[FleetDay], chances: Sequence[Array], stretches: Stretches, pool: Pool
) -> Paces:
    sums, segment_sums = known.sums.copy(), known.segment_sums.copy()
    for day, chance in zip(days, chances, strict=True):
        weight = (1 - chance) * max(day.weight, LEAST_DAY_WEIGHT)
        sums[[REPORTED, EXPECTED]] += day.reported_m
        for total, rows, its_weight in ((sums, day.cells, weight), (segment_sums, day.pieces, weight[day.pieces.cell])):
            total[TIME] += sums_between(rows.time_s * its_weight, rows.start)
            total[DISTANCE] += sums_between(rows.distance_m * its_weight, rows.start)
    return Paces(_shrunk_paces(sums, stretches, pool), sums, segment_sums)


def sums_between(values: Array, start: Array) -> Array:
    return np.diff(np.concatenate([[0], np.cumsum(values, dtype=np.float64)])[start])


def _shrunk_paces(sums: Array, stretches: Stretches, pool: Pool) -> Array:
    """Down from the city through kinds of road. Speeds are averaged, so that one queue does not slow its whole kind."""
    passes, free_pace, road_type = sums[DISTANCE] / stretches.length_m, stretches.free_pace, stretches.road_type
    speed = np.minimum(sums[DISTANCE] / np.maximum(sums[TIME], 1e-9), 3 / free_pace)
    weight, pace = passes / (1 + passes / MOST_PASSES), FIRST_DELAY_FACTOR * free_pace
    for kind in (np.zeros_like(road_type), road_type, stretches.shape, kind_of(stretches)):
        pace *= pool(_ratios(kind, weight, weight * speed * pace, KIND_PRIOR))[kind]
    zone = combined(stretches.tile, road_type)
    pace *= _ratios(zone, weight, weight * speed * pace, ZONE_PRIOR)[zone]
    prior_m = STRETCH_PRIOR * stretches.length_m
    return np.asarray((sums[TIME] + prior_m * pace) / (sums[DISTANCE] + prior_m))


def _ratios(group: Array, found: Array, expected: Array, prior: float) -> Array:
    return np.asarray((np.bincount(group, found) + prior) / (np.bincount(group, expected) + prior))


def report_factors(paces: Paces, stretches: Stretches) -> Array:
    """Each stretch's reported speeds over those of its cells. A speedometer needs no sharing out of time."""
    prior_m = REPORT_PRIOR * stretches.length_m
    return np.asarray((paces.sums[REPORTED] + prior_m) / (paces.sums[EXPECTED] + prior_m))


def segment_factors(paces: Paces, stretches: Stretches) -> Array:
    """Each segment's pace over its stretch's. Together they take just the stretch's time."""
    stretch, prior_m = stretches.of_segment, SEGMENT_PRIOR * stretches.segment_m
    length_m = np.bincount(stretch, stretches.segment_m)
    by_limit = (paces.pace / stretches.free_pace)[stretch] / stretches.segment_limit_ms
    by_limit *= (paces.pace * length_m / np.bincount(stretch, by_limit * stretches.segment_m))[stretch]
    pace = (paces.segment_sums[TIME] + prior_m * by_limit) / (paces.segment_sums[DISTANCE] + prior_m)
    return np.asarray(pace * (length_m / np.bincount(stretch, pace * stretches.segment_m))[stretch])
