"""Whether a cell is jammed: a chain of two states, and how much likelier its evidence is in a jam than out of one."""

import math
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array, inlined, leaf
from stc_pipeline.stc.plus.fleet.cells import Cells
from stc_pipeline.stc.plus.fleet.stretches import Stretches

# A jam lasts this long on average, and begins at this rate on a road without delay. Where queues are usual it
# begins more often: as often again for each DELAY_PER_ONSET_S of a vehicle's usual delay.
JAM_S, ONSETS_PER_S, DELAY_PER_ONSET_S = 600.0, 0.005 / 300, 1.2
HIGHEST_ONSET = 0.25
# In a jam the pace is anything from this many times the usual one upwards, about evenly in its logarithm.
SLOWEST_FREE_RATIO, JAM_LOG_RANGE = 1.6, 2.5
# Out of a jam, the usual delay comes in waits of this mean length, and cruising times vary by this much.
USUAL_WAIT_S, CRUISING_LOG_SD = 7.0, 0.3
LEAST_DELAY_SHARE = 0.03
# Besides, this share of vehicles stop for reasons of their own: a fare, a turn, a red light that others missed.
LONE_STOP_SHARE, LONE_STOP_S = 0.015, 40.0
# A vehicle that has stood this long is a whole witness, however little of the stretch it has covered.
WITNESS_S = 60.0
LOWEST_ODDS, HIGHEST_ODDS = 1e-3, 1e4
# The next vehicle bears out only a fifth of long stops. So one vehicle takes the odds of a jam to LONE_ODDS at most,
# or multiplies them by LONE_FACTOR where queues are usual. Standing on into the next interval adds little.
LONE_ODDS, LONE_FACTOR, STANDING_ON_FACTOR = 0.6, 8.0, 1.5


class Chain(NamedTuple):
    """Chances from one interval to the next."""

    stay: float
    onset: Array
    """By stretch."""


def jam_chain(stretches: Stretches, pace: Array, interval_s: int) -> Chain:
    delay_s = np.maximum(pace - stretches.free_pace, 0) * stretches.length_m
    stay = math.exp(-interval_s / JAM_S)
    onset = ONSETS_PER_S * JAM_S * (1 - stay) * (1 + delay_s / DELAY_PER_ONSET_S)
    return Chain(stay, np.minimum(onset, HIGHEST_ONSET * (1 - stay) * 2))


@inlined
def _scaled_bessel(x: float) -> float:
    """exp(-x) * I1(x), to within a few percent."""
    return x / 2 * math.exp(-x) * (1 + x * x / 8) if x < 1.8 else (1 - 0.46 / x) / math.sqrt(2 * math.pi * x)


@inlined
def jam_odds(time_s: float, distance_m: float, pace: float, free_pace: float, length_m: float) -> float:
    """The likelihood of a cell's evidence in a jam over that out of one. Both are densities of the log of its time."""
    passes = distance_m / length_m
    vehicles, usual_s = max(passes, 1.0), max(distance_m * pace, 0.01)
    ratio = max(time_s / usual_s, 0.01)
    jammed = 1 / (1 + math.exp(min(-3 * math.sqrt(vehicles) * math.log(ratio / SLOWEST_FREE_RATIO), 50.0)))
    free = 1.0
    if ratio > 1:
        cruise_s = max(min(distance_m * free_pace, usual_s * (1 - LEAST_DELAY_SHARE)), 1e-3)
        usual, found = (usual_s - cruise_s) / USUAL_WAIT_S + 0.005 * vehicles, (time_s - cruise_s) / USUAL_WAIT_S
        # A Poisson number of exponential waits.
        waits = math.exp(-((math.sqrt(found) - math.sqrt(usual)) ** 2)) * _scaled_bessel(2 * math.sqrt(found * usual))
        free = time_s / USUAL_WAIT_S * math.sqrt(usual / found) * waits
        spread = math.log(time_s / cruise_s) / CRUISING_LOG_SD
        free += math.exp(-usual - spread**2 / 2) / (CRUISING_LOG_SD * math.sqrt(2 * math.pi))
        free += LONE_STOP_SHARE * vehicles * time_s / LONE_STOP_S * math.exp((usual_s - time_s) / LONE_STOP_S)
    odds = (jammed / JAM_LOG_RANGE + 1e-4) / (free + 1e-7)
    witnesses = max(passes, time_s / WITNESS_S) if ratio > 1 else passes
    return float(min(max(odds**witnesses if witnesses < 0.95 else odds, LOWEST_ODDS), HIGHEST_ODDS))


def jam_chances(
    cells: Cells,
    stretches: Stretches,
    pace: Array,
    interval_s: int,
    looks_ahead: bool = True,
    needs_witnesses: bool = False,
) -> tuple[Array, Array]:
    """For each cell: `jam_odds`, and the chance that it is jammed, from its own stretch's evidence.

    Without `needs_witnesses` one vehicle's long stop counts as a jam, which keeps it out of what is learnt as usual.
    """
    odds, chance = np.empty((2, len(cells.interval)), np.float32)
    chain = jam_chain(stretches, pace, interval_s)
    _smooth_chain(cells, stretches, pace, chain, looks_ahead, needs_witnesses, odds, chance)
    return odds, chance


@inlined
def _most_odds(cells: Cells, row: int, length_m: float, one_vehicle: float, was_held: bool) -> float:
    """What the vehicles in a cell can prove. `was_held` says that the interval before had a long stop."""
    folds, vehicles = int(cells.folds[row]), 0
    while folds:
        folds, vehicles = folds >> 1, vehicles + (folds & 1)
    if was_held and vehicles == 1 and cells.folds[row] & cells.folds[row - 1] and cells.distance_m[row] < length_m:
        return STANDING_ON_FACTOR
    return float(one_vehicle ** min(max(vehicles, int(cells.distance_m[row] / length_m), 1), 8))


@leaf
def _smooth_chain(
    cells: Cells,
    stretches: Stretches,
    pace: Array,
    chain: Chain,
    looks_ahead: bool,
    needs_witnesses: bool,
    odds: Array,
    chance: Array,
) -> None:
    """Forwards, then backwards. Over g intervals the chain forgets all but `memory ** g` of its state."""
    for stretch in range(len(pace)):
        first, end = cells.start[stretch], cells.start[stretch + 1]
        memory = max(chain.stay - chain.onset[stretch], 0.0)
        usual = before = chain.onset[stretch] / (1 - chain.stay + chain.onset[stretch])
        one_vehicle, was_held = max(LONE_ODDS * (1 - usual) / usual, LONE_FACTOR), False
        for row in range(first, end):
            road = (pace[stretch], stretches.free_pace[stretch], stretches.length_m[stretch])
            odds[row] = jam_odds(cells.time_s[row], cells.distance_m[row], *road)
            if needs_witnesses:
                was_held = was_held and cells.interval[row] == cells.interval[row - 1] + 1
                most = _most_odds(cells, row, stretches.length_m[stretch], one_vehicle, was_held)
                odds[row], was_held = min(odds[row], most), odds[row] > one_vehicle
            if row > first:
                before = usual + (before - usual) * memory ** (cells.interval[row] - cells.interval[row - 1])
            chance[row] = before = before * odds[row] / (before * odds[row] + 1 - before)
        later = 1.0
        for row in range(end - 2, first - 1 if looks_ahead else end, -1):
            kept, later = memory ** (cells.interval[row + 1] - cells.interval[row]), later * odds[row + 1]
            if_jammed, if_free = usual + (1 - usual) * kept, usual * (1 - kept)
            later = (if_jammed * later + 1 - if_jammed) / (if_free * later + 1 - if_free)
            chance[row] = chance[row] * later / (chance[row] * later + 1 - chance[row])
