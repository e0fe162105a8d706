"""What each bin is expected to be like, from its link and from similar roads."""

import numpy as np

from stc_pipeline.core.compiled import Array, inlined, non_allocating_kernel
from stc_pipeline.measure.delays.bins import BUS_STOP, N_ZONES, Bins
from stc_pipeline.measure.delays.sharing import BIN_PRIOR_S, CRUISE_M, CRUISE_S, METRES, PACE, PRIOR_METRES, WAIT
from stc_pipeline.network.links import N_ENDINGS

# Before any evidence: seconds of waiting a metre by zone of the link, and their scale by what the link meets.
FIRST_DELAYS = np.outer([0.12, 0.06, 0.03, 0.015, 0.008, 0.004, 0.004, 0.06, 0], [0.3, 0.5, 1, 1]).ravel() + 0.002
FIRST_DELAYS[BUS_STOP * N_ENDINGS :] = 0.25
FIRST_SHARE_OF_LIMIT = 0.85
# A bin counts for at most this many passes among its like, which so stand for the typical road and not the busiest.
MOST_PASSES = 30.0
# The evidence at which a departure from the level above is believed by half.
GROUP_PRIOR_S, GROUP_PRIOR_CRUISE_S = 60.0, 200.0
LINK_PRIOR_S, LINK_PRIOR_PASSES = 50.0, 12.0
BIN_PRIOR_PASSES = 60.0
N_KINDS_OF_ZONE = N_ZONES * N_ENDINGS


def refit_priors(bins: Bins, state: Array) -> None:
    """Set each bin's cruising pace and prior delay from the sums in `state`."""
    kinds = np.arange((int(bins.road_type.max()) + 1) * N_KINDS_OF_ZONE)
    road_type, zone = np.divmod(kinds, N_KINDS_OF_ZONE)
    wait, metres, cruise_s, expected_s = sums = np.zeros((4, len(kinds)))
    _add_by_kind(bins, state, sums)
    delay, factor = FIRST_DELAYS[zone], np.ones(len(kinds))
    for group in (0 * kinds, zone, road_type, kinds):
        delay = delay * _ratio(group, wait, metres * delay, GROUP_PRIOR_S)
    for group in (0 * kinds, road_type, kinds):
        factor *= _ratio(group, cruise_s, expected_s * factor, GROUP_PRIOR_CRUISE_S)
    _set_by_link(bins, state, delay, factor / FIRST_SHARE_OF_LIMIT)


def _ratio(group: Array, found: Array, expected: Array, prior: float) -> Array:
    return np.asarray((np.bincount(group, found) + prior) / (np.bincount(group, expected) + prior))[group]


@inlined
def _kind(bins: Bins, at: int) -> int:
    return int(bins.road_type[at] * N_KINDS_OF_ZONE + bins.zone[at])


@non_allocating_kernel
def _add_by_kind(bins: Bins, state: Array, sums: Array) -> None:
    for at in range(len(state)):
        kind, metres = _kind(bins, at), max(state[at, METRES], 0.0)
        influence = 1 / (1 + metres / bins.length_m[at] / MOST_PASSES)
        sums[0, kind] += influence * max(state[at, WAIT], 0.0)
        sums[1, kind] += influence * metres
        sums[2, kind] += influence * max(state[at, CRUISE_S], 0.0)
        sums[3, kind] += influence * max(state[at, CRUISE_M], 0.0) * bins.free_pace[at] / FIRST_SHARE_OF_LIMIT


@non_allocating_kernel
def _set_by_link(bins: Bins, state: Array, delay: Array, factor: Array) -> None:
    """A link departs from its bins' kinds, and a bin's pace from its link's, counting half of the bins beside it."""
    first = end = 0
    while end < len(state):
        first, wait_s, usual_wait_s, cruise_s, usual_s, prior_s = end, 0.0, 0.0, 0.0, 0.0, 0.0
        while end < len(state) and bins.link[end] == bins.link[first]:
            pace = bins.free_pace[end] * factor[_kind(bins, end)]
            wait_s += max(state[end, WAIT], 0.0)
            usual_wait_s += max(state[end, METRES], 0.0) * delay[_kind(bins, end)]
            cruise_s += max(state[end, CRUISE_S], 0.0)
            usual_s += max(state[end, CRUISE_M], 0.0) * pace
            prior_s += LINK_PRIOR_PASSES * pace * bins.length_m[end]
            end += 1
        waits, cruising = (
            (wait_s + LINK_PRIOR_S) / (usual_wait_s + LINK_PRIOR_S),
            (cruise_s + prior_s) / (usual_s + prior_s),
        )
        for at in range(first, end):
            pace = bins.free_pace[at] * factor[_kind(bins, at)] * cruising
            found_s = expected_s = BIN_PRIOR_PASSES * bins.length_m[at] * pace
            for other in range(max(at - 1, first), min(at + 2, end)):
                weight, its_pace = 1.0 if other == at else 0.5, bins.free_pace[other] * factor[_kind(bins, other)]
                found_s += weight * max(state[other, CRUISE_S], 0.0)
                expected_s += weight * max(state[other, CRUISE_M], 0.0) * its_pace * cruising
            state[at, PACE] = pace * found_s / expected_s
            state[at, PRIOR_METRES] = BIN_PRIOR_S / (delay[_kind(bins, at)] * waits)
