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
    is_fleet: bool
    looks_ahead: bool
    own: Array
    """[channel, (weight, weight * departure), segment, interval]"""
    level: Array
    """[channel, segment, interval]: added to the profile, it gives the expected speed."""
    known: Array
    """[1, (sureness, sureness * expected speed), segment, interval], of channel 0."""
    tiles: Array
    classes: Array
    """[(weight, weight * departure), tile or class, interval], of the last channel, which is the densest."""


def find_departures(day: DayEvidence, hierarchy: RoadHierarchy, profile: Profile, looks_ahead: bool) -> Departures:
    """Without look-ahead, evidence stands in the interval in which it became known."""
    own = np.zeros((len(day.weight), 2, len(hierarchy), len(day.slots)), np.float32)
    level = np.empty((len(own), *own.shape[2:]), np.float32)
    add_rows(day, day.interval if looks_ahead else day.interval + day.delay, 1.0, own)
    for sums, usual, past, out in zip(own, profile.usual, profile.weight, level, strict=True):
        _subtract_profile(sums, usual, day.slots)
        _find_levels(sums, past, hierarchy, looks_ahead, out)
        for weight, total, shift in zip(*(np.array_split(part, 16) for part in (*sums, out)), strict=True):
            total -= weight * shift
    known = np.empty((1, *own.shape[1:]), np.float32)
    _find_known(own[0, 0], profile.weight[0], profile.usual[0], day.slots, level[0], looks_ahead, known[0])
    tiles, classes = (group_sums(own[-1], group) for group in (hierarchy.tile, hierarchy.road_class))
    return Departures(hierarchy, profile, day.slots, day.is_fleet, looks_ahead, own, level, known, tiles, classes)


@kernel
def _subtract_profile(sums: Array, usual: Array, slots: Array) -> None:
    for segment in range(sums.shape[1]):
        for interval in range(len(slots)):
            sums[1, segment, interval] -= sums[0, segment, interval] * usual[segment % len(usual), slots[interval]]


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
            out[1, segment, interval] = sure * (usual[segment % len(usual), slot] + level[segment, interval])


def _find_levels(sums: Array, past: Array, hierarchy: RoadHierarchy, looks_ahead: bool, out: Array) -> None:
    """What the day itself adds to the profile, down the same hierarchy. On a first day it is all there is."""
    pasts = [
        past,
        np.bincount(hierarchy.parents[0], past * MAX_SEGMENT_WEIGHT / (past + MAX_SEGMENT_WEIGHT)).astype(np.float32),
    ]
    for parent in hierarchy.parents[1:]:
        pasts.append(np.bincount(parent, pasts[-1]).astype(np.float32))
    levels = up_the_hierarchy(sums, hierarchy, looks_ahead)
    above: Array = np.zeros((1, sums.shape[2]), np.float32)
    for here, weight, parent in zip(levels[::-1], pasts[::-1], hierarchy.parents_downwards, strict=True):
        level = out if here is sums else np.empty(here.shape[1:], np.float32)
        _shrunk_level(here, weight, above, parent, looks_ahead, level)
        above = level


@kernel
def _shrunk_level(sums: Array, past: Array, above: Array, parent: Array, looks_ahead: bool, level: Array) -> None:
    n = sums.shape[2]
    for row in range(len(parent)):
        weight = total = np.float32(0)
        prior = past[row] + np.float32(PRIOR_WEIGHT)
        for interval in range(n):
            weight, total = weight + sums[0, row, interval], total + sums[1, row, interval]
            level[row, interval] = (total + prior * above[parent[row], interval]) / (weight + prior)
        if looks_ahead:
            level[row] = level[row, n - 1]
