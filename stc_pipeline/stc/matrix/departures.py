"""A day laid out by segment and interval, as departures from what was expected."""

from dataclasses import dataclass

import numpy as np

from stc_pipeline.core.compiled import Array, kernel
from stc_pipeline.stc.matrix.evidence import DayEvidence, RoadHierarchy, add_rows, group_sums
from stc_pipeline.stc.matrix.profile import MAX_SEGMENT_WEIGHT, PRIOR_WEIGHT, Profile, up_the_hierarchy


@dataclass(frozen=True)
class Departures:
    hierarchy: RoadHierarchy
    profile: Profile
    slots: Array
    looks_ahead: bool
    own: Array
    """[(weight, weight * departure), segment, interval]"""
    level: Array
    """[segment, interval]: added to the profile, it gives the expected speed."""
    known: Array
    """[(sureness, sureness * expected speed), segment, interval]"""
    tiles: Array
    classes: Array
    """[(weight, weight * departure), tile or class, interval]"""


def find_departures(day: DayEvidence, hierarchy: RoadHierarchy, profile: Profile, looks_ahead: bool) -> Departures:
    own = np.zeros((2, len(hierarchy), len(day.slots)), np.float32)
    add_rows(day, day.interval, 1.0, own)
    own[1] -= own[0] * profile.usual[:, day.slots]
    level = _find_levels(own, profile.weight, hierarchy, looks_ahead)
    own[1] -= own[0] * level
    known = np.empty_like(own)
    _find_known(own[0], profile.weight, profile.usual, day.slots, level, looks_ahead, known)
    tiles, classes = (group_sums(own, group) for group in (hierarchy.tile, hierarchy.road_class))
    return Departures(hierarchy, profile, day.slots, looks_ahead, own, level, known, tiles, classes)


@kernel
def _find_known(
    weight: Array, past: Array, usual: Array, slots: Array, level: Array, looks_ahead: bool, out: Array
) -> None:
    """Each segment's expected speed, weighted by how much of it rests on the segment's own evidence."""
    for segment in range(len(weight)):
        seen = past[segment] + (weight[segment].sum() if looks_ahead else np.float32(0))
        for interval, slot in enumerate(slots):
            seen += np.float32(0) if looks_ahead else weight[segment, interval]
            out[0, segment, interval] = sure = seen / (seen + np.float32(PRIOR_WEIGHT))
            out[1, segment, interval] = sure * (usual[segment, slot] + level[segment, interval])


def _find_levels(sums: Array, past: Array, hierarchy: RoadHierarchy, looks_ahead: bool) -> Array:
    """What the day itself adds to the profile, down the same hierarchy. On a first day it is all there is."""
    pasts = [
        past,
        np.bincount(hierarchy.parents[0], past * MAX_SEGMENT_WEIGHT / (past + MAX_SEGMENT_WEIGHT)).astype(np.float32),
    ]
    for parent in hierarchy.parents[1:]:
        pasts.append(np.bincount(parent, pasts[-1]).astype(np.float32))
    levels = up_the_hierarchy(sums, hierarchy, looks_ahead)
    level: Array = np.zeros((1, sums.shape[2]), np.float32)
    for here, weight, parent in zip(levels[::-1], pasts[::-1], hierarchy.parents_downwards, strict=True):
        level = _shrunk_level(here, weight, level, parent, looks_ahead)
    return level


@kernel
def _shrunk_level(sums: Array, past: Array, above: Array, parent: Array, looks_ahead: bool) -> Array:
    level, n = np.empty(sums.shape[1:], np.float32), sums.shape[2]
    for row in range(len(parent)):
        weight = total = np.float32(0)
        prior = past[row] + np.float32(PRIOR_WEIGHT)
        for interval in range(n):
            weight, total = weight + sums[0, row, interval], total + sums[1, row, interval]
            level[row, interval] = (total + prior * above[parent[row], interval]) / (weight + prior)
        if looks_ahead:
            level[row] = level[row, n - 1]
    return level
