"""The one definition of a jam: a stretch is free or jammed, and tends to stay as it is. Evidence shifts the odds."""

import math
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array, kernel
from stc_pipeline.stc.fleet.constants import (
    JAM_RATIO,
    JAM_S,
    LEAST_DENIAL,
    MOST_LOG_ODDS,
    WAIT_S,
    WITNESS_ODDS,
)
from stc_pipeline.stc.fleet.evidence import Cells, Evidence, cells_of, without_lone_stops
from stc_pipeline.stc.fleet.layers import Window


class Sorted(NamedTuple):
    """A day's evidence, sorted into free and jammed driving."""

    cells: Cells
    odds: Array
    """By cell: how much likelier its evidence is in a jam than out of one."""
    chance: Array
    """By cell: of a jam, from its own stretch's evidence."""
    free_s: Array
    """By row: its seconds without lone stops, times the chance that it is free."""
    free_m: Array


def jam_odds(cells: Cells) -> Array:
    """Seconds are taken to be a Poisson number of waits, of which a jam has JAM_RATIO times as many."""
    log_odds = (cells.sums.found * math.log(JAM_RATIO) - cells.sums.expected * (JAM_RATIO - 1)) / WAIT_S
    most = math.log(WITNESS_ODDS)
    log_odds = np.clip(log_odds, -most * np.maximum(cells.n_witnesses, LEAST_DENIAL), most * cells.n_witnesses)
    return np.exp(np.clip(log_odds, -MOST_LOG_ODDS, MOST_LOG_ODDS), dtype=np.float32)


def sort_evidence(window: Window, evidence: Evidence, pace: Array, jam_share: Array | float) -> Sorted:
    """`pace` is each segment's usual one over the whole day. `jam_share` is by row: how often it is jammed then."""
    usual_s = evidence.distance_m * pace[evidence.segment]
    cells = cells_of(window.places, evidence, usual_s)
    odds, share = jam_odds(cells), np.zeros(len(cells.sums.at), np.float32)
    share[cells.of_row] = jam_share
    is_first = np.diff(cells.sums.group, prepend=-1) != 0
    gap_s = np.where(is_first, np.inf, np.diff(cells.sums.at, prepend=0) * window.step_s)
    chance = chain(np.exp(-gap_s / JAM_S).astype(np.float32), share, odds, window.looks_ahead)
    is_free = 1 - chance[cells.of_row]
    free_s = is_free * without_lone_stops(evidence, usual_s, cells)
    return Sorted(cells, odds, chance, free_s, is_free * evidence.distance_m)


@kernel
def chain(keep: Array, share: Array, odds: Array, looks_ahead: bool) -> Array:
    """The chance of a jam at each step of a series, by the forward-backward algorithm.

    A step keeps the state of the one before with the chance `keep`, which is 0 where another road begins. Otherwise
    it is jammed with the chance `share`.
    """
    chance, before = np.empty(len(odds), np.float32), 0.0
    for at in range(len(odds)):
        prior = share[at] + keep[at] * (before - share[at])
        chance[at] = before = prior * odds[at] / (prior * odds[at] + 1 - prior)
    later_odds = 1.0
    for at in range(len(odds) - 1 if looks_ahead else 0, 0, -1):
        if_free, later_odds = (1.0 - keep[at]) * share[at], later_odds * odds[at]
        if_jammed = if_free + keep[at]
        later_odds = (if_jammed * later_odds + 1 - if_jammed) / (if_free * later_odds + 1 - if_free)
        chance[at - 1] *= later_odds / (chance[at - 1] * later_odds + 1 - chance[at - 1])
    return chance
