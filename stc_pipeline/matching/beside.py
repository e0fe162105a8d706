"""Vehicles that drive steadily beside a road, on one that the map lacks."""

import numpy as np
import shapely

from stc_pipeline.matching.moves import OFF_NETWORK, Fixes, Matches
from stc_pipeline.network.graph import Roads

# Each fix of such a drive is this many times the GPS noise from the road, and the whole of it this many on average.
EACH_SIGMAS, MEAN_SIGMAS = 1.5, 2.3
# From one fix to the next, the way to the road changes by less than this many. Noise is seldom so steady.
STEADY_SIGMAS = 2.0
FEWEST_FIXES, SHORTEST_M = 4, 250.0
# One fix fewer will do this far out.
FAR_SIGMAS = 3.2


def unmatch_beside(roads: Roads, noise_m: float, fixes: Fixes, matches: Matches) -> None:
    """Makes their records `off_network`, so that they lend the mapped road no speed."""
    sigmas = (matches.error_m - roads.aside_m[matches.segment]) / noise_m
    rows = np.flatnonzero((matches.segment >= 0) & (sigmas > EACH_SIGMAS))
    if len(rows) < FEWEST_FIXES - 1:
        return
    segment, at = matches.segment[rows], fixes.x[rows] + 1j * fixes.y[rows]
    share = matches.offset_m[rows] / roads.graph.length_m[segment]
    away = at - shapely.get_coordinates(
        shapely.line_interpolate_point(roads.lines[segment], share, normalized=True)
    ) @ [1, 1j]
    goes_on = (matches.previous[rows[1:]] == rows[:-1]) & (np.abs(np.diff(away)) < STEADY_SIGMAS * noise_m)
    drive = np.r_[0, np.cumsum(~goes_on)]
    first, count = np.flatnonzero(np.r_[True, ~goes_on]), np.bincount(drive)
    mean = np.bincount(drive, sigmas[rows]) / count
    is_beside = (mean > MEAN_SIGMAS) & (count >= FEWEST_FIXES - (mean > FAR_SIGMAS))
    is_beside &= np.abs(at[first + count - 1] - at[first]) > SHORTEST_M
    # The few fixes that noise cuts off from such a drive belong to it.
    spell = np.r_[0, np.cumsum(matches.previous[rows[1:]] != rows[:-1])]
    gone = rows[np.bincount(spell, is_beside[drive])[spell] > 0]
    is_cut = np.isin(matches.previous, gone)
    is_cut[gone] = True
    matches.previous[is_cut], matches.step_m[is_cut], matches.is_along[is_cut] = -1, np.nan, False
    matches.segment[gone], matches.status[gone] = -1, OFF_NETWORK
    matches.offset_m[gone] = matches.error_m[gone] = np.nan
