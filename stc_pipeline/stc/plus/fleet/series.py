"""One stretch through the day: its factor on the usual pace, and its chance of being jammed, in every interval."""

import math
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array, inlined, leaf
from stc_pipeline.stc.plus.fleet.areas import BEFORE_NOW, LOWEST_FACTOR, WHOLE_DAY, Areas
from stc_pipeline.stc.plus.fleet.cells import Cells
from stc_pipeline.stc.plus.fleet.jams import Chain
from stc_pipeline.stc.plus.fleet.time_of_day import N_SLOTS, TimeOfDay
from stc_pipeline.stc.plus.links import Neighbours

# Each layer multiplies the pace by (seconds taken + prior) / (seconds expected + prior), over a fading window.
NEIGHBOUR_PRIOR_S, NEIGHBOUR_MEMORY_S, NEIGHBOUR_GAIN = 150.0, 200.0, 0.4
OWN_PRIOR_S, OWN_MEMORY_S = 450.0, 1200.0
# The prior of the cell itself, at an interval of CELL_S. Shorter cells hold fewer vehicles and vary more.
CELL_PRIOR_S, CELL_S = 130.0, 300.0
# The share of the time that a jam next door spreads to this stretch.
SPREAD_SHARE = 0.6
# Keeps a fading sum out of the subnormal numbers, on which processors crawl.
FLOOR = 1e-30
# Rows of the working array, each over the day's intervals.
PACE, EXPECTED_PACE, JAM, KNOWN_JAM, NEARBY_S, TIME, DISTANCE, ODDS, ONSET, TAKEN, EXPECTED, SPARE, N_ROWS = range(13)


class Evidence(NamedTuple):
    """Today's cells, each judged on its own stretch's evidence."""

    cells: Cells
    odds: Array
    chance: Array
    expected_s: Array


class DayModel(NamedTuple):
    sight: int
    interval_s: float
    slot: Array
    """By interval: its place among the slots of `time_of_day`, with a fraction."""
    pace: Array
    level_prior_s: Array
    """By stretch: the evidence behind its pace, against which today's counts as it comes in."""
    time_of_day: TimeOfDay
    areas: Areas
    chain: Chain
    neighbours: Neighbours


@leaf
def fade(values: Array, decay: float, sight: int, spare: Array) -> None:
    """`areas.faded`, in place."""
    total = 0.0
    for at in range(len(values)):
        before = total * decay + FLOOR
        total = before + values[at]
        spare[at] = before if sight == BEFORE_NOW else total
    total = 0.0
    for at in range(len(values) - 1, -1, -1):
        after = total * decay + FLOOR
        total = after + values[at]
        values[at] = spare[at] + after if sight == WHOLE_DAY else spare[at]


@inlined
def _usual(model: DayModel, stretch: int, work: Array) -> None:
    rows, departure, shape = model.areas.rows, model.areas.departure, model.time_of_day
    for at in range(work.shape[1]):
        slot = int(model.slot[at])
        after, part = min(slot + 1, N_SLOTS - 1), model.slot[at] - slot
        factor = shape.factor[stretch, slot] * (1 - part) + shape.factor[stretch, after] * part
        today = departure[rows[stretch, 0], at] + departure[rows[stretch, 1], at] + departure[rows[stretch, 2], at]
        today = max(1 + model.areas.sensitivity[stretch] * today, LOWEST_FACTOR)
        work[PACE, at] = model.pace[stretch] * factor * today
        work[ONSET, at] = shape.jam_share[stretch, slot] * (1 - part) + shape.jam_share[stretch, after] * part


@inlined
def _listen_to_neighbours(model: DayModel, evidence: Evidence, stretch: int, work: Array) -> None:
    cells, n, has_any = evidence.cells, work.shape[1], False
    for at in range(n):
        work[TAKEN, at] = work[EXPECTED, at] = work[NEARBY_S, at] = 0.0
    for place in range(model.neighbours.weight.shape[1]):
        other, weight = model.neighbours.segment[stretch, place], model.neighbours.weight[stretch, place]
        lag = model.neighbours.lag[stretch, place]
        # A forecast's fading sums are one interval late already.
        lag = lag if model.sight == WHOLE_DAY else max(lag - (model.sight == BEFORE_NOW), 0)
        for row in range(cells.start[other], cells.start[other + 1] if weight > 0 else 0):
            at, chance = cells.interval[row] + lag, evidence.chance[row]
            if 0 <= at < n:
                work[TAKEN, at] += weight * (1 - chance) * cells.time_s[row]
                work[EXPECTED, at] += weight * (1 - chance) * evidence.expected_s[row]
                has_any = True
            at += model.sight == BEFORE_NOW
            if 0 <= at < n:
                work[ONSET, at] += SPREAD_SHARE * min(weight, 1.0) * chance
    if has_any:
        decay = math.exp(-model.interval_s / NEIGHBOUR_MEMORY_S)
        _apply_layer(work, decay, model.sight, NEIGHBOUR_PRIOR_S, NEIGHBOUR_GAIN)


@leaf
def _apply_layer(work: Array, decay: float, sight: int, prior_s: float, gain: float) -> None:
    fade(work[TAKEN], decay, sight, work[SPARE])
    fade(work[EXPECTED], decay, sight, work[SPARE])
    for at in range(work.shape[1]):
        work[PACE, at] *= 1 + gain * (work[TAKEN, at] - work[EXPECTED, at]) / (work[EXPECTED, at] + prior_s)
        work[NEARBY_S, at] += work[EXPECTED, at] if decay < 1 else 0.0


@inlined
def _own_layer(model: DayModel, work: Array, prior_s: float, memory_s: float) -> None:
    for at in range(work.shape[1]):
        free = 1 - work[KNOWN_JAM, at]
        work[TAKEN, at], work[EXPECTED, at] = free * work[TIME, at], free * work[DISTANCE, at] * work[PACE, at]
    _apply_layer(work, math.exp(-model.interval_s / memory_s), model.sight, prior_s, 1.0)


@inlined
def _follow_jams(model: DayModel, stretch: int, work: Array) -> None:
    """JAM is what the sight knows of each interval; KNOWN_JAM, what it knows once that interval's evidence is in."""
    stay, n = model.chain.stay, work.shape[1]
    chance = model.chain.onset[stretch] / (1 - stay + model.chain.onset[stretch])
    for at in range(n):
        work[ONSET, at] = min(model.chain.onset[stretch] + (1 - stay) * work[ONSET, at], 1 - stay / 2, 0.5)
        work[JAM, at] = chance = chance * stay + (1 - chance) * work[ONSET, at]
        if work[TIME, at]:
            chance = chance * work[ODDS, at] / (chance * work[ODDS, at] + 1 - chance)
        work[KNOWN_JAM, at] = chance
    later = 1.0
    for at in range(n - 1, -1 if model.sight == WHOLE_DAY else n, -1):
        chance = work[KNOWN_JAM, at]
        work[KNOWN_JAM, at] = chance * later / (chance * later + 1 - chance)
        later *= work[ODDS, at] if work[TIME, at] else 1.0
        later = (stay * later + 1 - stay) / (work[ONSET, at] * later + 1 - work[ONSET, at])
    for at in range(n if model.sight != BEFORE_NOW else 0):
        work[JAM, at] = work[KNOWN_JAM, at]


@inlined
def cell_factor(taken_s: float, expected_s: float, prior_s: float) -> float:
    """The likeliest factor under a log-normal prior. It follows a long delay further than a ratio of sums would."""
    log_factor = math.log((taken_s + prior_s) / (expected_s + prior_s))
    for _ in range(3):
        mean_s = expected_s * math.exp(log_factor)
        log_factor += min((taken_s - mean_s - prior_s * log_factor) / (mean_s + prior_s), 0.7)
    return math.exp(log_factor)


@inlined
def follow_stretch(model: DayModel, evidence: Evidence, stretch: int, work: Array) -> None:
    """Fill in the rows of `work` up to DISTANCE.

    PACE holds out of a jam, EXPECTED_PACE is the same before the cell's own say, and NEARBY_S is the evidence heard.
    """
    cells = evidence.cells
    first, end = cells.start[stretch], cells.start[stretch + 1]
    _usual(model, stretch, work)
    _listen_to_neighbours(model, evidence, stretch, work)
    for at in range(work.shape[1]):
        work[TIME, at] = work[DISTANCE, at] = 0.0
    for row in range(first, end):
        at = cells.interval[row]
        work[TIME, at], work[DISTANCE, at], work[ODDS, at] = (
            cells.time_s[row],
            cells.distance_m[row],
            evidence.odds[row],
        )
    _follow_jams(model, stretch, work)
    if first < end:
        if model.sight != WHOLE_DAY:
            _own_layer(model, work, model.level_prior_s[stretch], np.inf)
        _own_layer(model, work, OWN_PRIOR_S, OWN_MEMORY_S)
    for at in range(work.shape[1]):
        work[EXPECTED_PACE, at] = work[PACE, at]
    prior_s = CELL_PRIOR_S * math.sqrt(model.interval_s / CELL_S)
    for row in range(first, end if model.sight != BEFORE_NOW else first):
        at = cells.interval[row]
        free = 1 - work[KNOWN_JAM, at]
        work[PACE, at] *= cell_factor(free * work[TIME, at], free * work[DISTANCE, at] * work[PACE, at], prior_s)
