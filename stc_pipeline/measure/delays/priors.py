"""What each bin is expected to be like, from its link and from similar roads."""

import numpy as np

from stc_pipeline.core.compiled import Array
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


def refit_priors(bins: Bins, state: Array) -> None:
    """Set each bin's cruising pace and prior delay from the sums in `state`."""
    wait, metres, cruise_s, cruise_m = (np.maximum(state[:, at], 0) for at in (WAIT, METRES, CRUISE_S, CRUISE_M))
    influence = 1 / (1 + metres / bins.length_m / MOST_PASSES)
    alike = bins.road_type * N_ZONES * N_ENDINGS + bins.zone

    kinds = np.arange(alike.max() + 1)
    road_type, zone = np.divmod(kinds, N_ZONES * N_ENDINGS)

    def by_kind(values: Array) -> Array:
        return np.bincount(alike, influence * values)

    delay, found, exposure = FIRST_DELAYS[zone], by_kind(wait), by_kind(metres)
    for group in (0 * kinds, zone, road_type, kinds):
        delay = delay * _ratio(group, found, exposure * delay, GROUP_PRIOR_S)
    delay = delay[alike]
    delay *= _ratio(bins.link, wait, metres * delay, LINK_PRIOR_S)
    state[:, PRIOR_METRES] = BIN_PRIOR_S / delay

    pace = bins.free_pace / FIRST_SHARE_OF_LIMIT
    factor, found, exposure = np.ones(len(kinds)), by_kind(cruise_s), by_kind(cruise_m * pace)
    for group in (0 * kinds, road_type, kinds):
        factor *= _ratio(group, found, exposure * factor, GROUP_PRIOR_CRUISE_S)
    pace *= factor[alike]
    one_pass_s = np.bincount(bins.link, pace * bins.length_m)
    pace *= _ratio(bins.link, cruise_s, cruise_m * pace, LINK_PRIOR_PASSES * one_pass_s)
    prior_s = BIN_PRIOR_PASSES * bins.length_m * pace
    state[:, PACE] = pace * (_with_next(bins, cruise_s) + prior_s) / (_with_next(bins, cruise_m * pace) + prior_s)


def _ratio(group: Array, found: Array, expected: Array, prior: Array | float) -> Array:
    return np.asarray((np.bincount(group, found) + prior) / (np.bincount(group, expected) + prior))[group]


def _with_next(bins: Bins, values: Array) -> Array:
    """Plus half of the bins on either side in the same link."""
    half = 0.5 * (bins.link[1:] == bins.link[:-1])
    total = values.copy()
    total[1:] += half * values[:-1]
    total[:-1] += half * values[1:]
    return total
