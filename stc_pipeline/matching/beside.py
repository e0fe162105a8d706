"""Vehicles that drive steadily beside a road, on one that the map lacks.

A receiver's error can stay the same for minutes, and a map's for ever. So a drive is taken off a road only if other
vehicles show that the road is where the map has it.
"""

import numpy as np
import shapely

from stc_pipeline.core.compiled import Array
from stc_pipeline.matching.moves import Fixes, Matches
from stc_pipeline.network.graph import Roads

# Each fix of such a drive is this many times the GPS noise from the road, and the whole of it this many on average.
EACH_SIGMAS, MEAN_SIGMAS = 1.5, 2.3
# From one fix to the next, the way to the road changes by less than this many. Noise is seldom so steady.
STEADY_SIGMAS = 2.0
FEWEST_FIXES, SHORTEST_M = 4, 250.0
# One fix fewer will do this far out.
FAR_SIGMAS = 3.2


def drives_beside(roads: Roads, noise_m: float, fixes: Fixes, matches: Matches) -> tuple[Array, Array]:
    """By record, the number of its drive beside a road, or 0; and the segments that were driven on their line."""
    sigmas = (matches.error_m - roads.aside_m[matches.segment]) / noise_m
    rows = np.flatnonzero((matches.segment >= 0) & (sigmas > EACH_SIGMAS))
    number, is_on_line = np.zeros(len(sigmas), np.int32), (matches.segment >= 0) & (sigmas < 1)
    if len(rows) < FEWEST_FIXES - 1:
        return number, np.unique(matches.segment[is_on_line])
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
    number[rows] = (spell + 1) * (np.bincount(spell, is_beside[drive])[spell] > 0)
    # A vehicle is no witness against itself.
    visit = np.repeat(np.arange(len(fixes.start) - 1), np.diff(fixes.start)) * len(roads) + matches.segment
    return number, np.unique(matches.segment[is_on_line & ~np.isin(visit, visit[number > 0])])


def without_steps(matches: Matches, is_gone: Array) -> Matches:
    """The same matches, with no step to or from these records."""
    is_cut = is_gone | is_gone[matches.previous]
    return matches._replace(previous=np.where(is_cut, -1, matches.previous)) if is_gone.any() else matches
