"""What is usual for each segment at each time of day, from other days.

Each level of the hierarchy city, class, zone, segment is its parent plus a departure that is shrunk by how little
evidence there is for it. A segment that nobody has visited therefore gets the speeds of similar roads nearby.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from stc_pipeline.core.compiled import Array, kernel
from stc_pipeline.stc.matrix.evidence import DayEvidence, RoadHierarchy, add_rows, group_sums

# With no evidence at all, traffic is taken to average this share of the limit, stops included.
UNSEEN_SHARE = 0.7
# The evidence, in readings, at which a departure is believed by half.
PRIOR_WEIGHT = 4.0
# The most that one segment counts in its zone, in readings.
MAX_SEGMENT_WEIGHT = 20.0
BROAD_H, NARROW_H = 1.0, 1 / 6


@dataclass(frozen=True)
class History:
    """`sums` is [(weight, weight * speed), segment, slot]."""

    sums: Array
    n_days: int


@dataclass(frozen=True)
class Profile:
    usual: Array
    """[segment, slot]"""
    detail: Array
    """[(broad - usual, the slot alone - usual, the slot's weight, the weight near it), segment, slot]"""
    weight: Array
    """[segment]: all the evidence behind it."""


def add_up_days(days: Iterable[tuple[DayEvidence, float]], shape: tuple[int, int]) -> History:
    """`shape` is segments and slots."""
    sums, n_days = np.zeros((2, *shape), np.float32), 0
    for day, weight in days:
        add_rows(day, day.slots[day.interval], weight, sums)
        n_days += 1
    return History(sums, n_days)


def without(history: History, day: DayEvidence, weight: float, segments: Array) -> History:
    """What is trained on must not find itself in its profile: `day`, which counted `weight`, and `segments`."""
    sums = history.sums.copy()
    if weight:
        add_rows(day, day.slots[day.interval], -weight, sums)
        # What rounding leaves of an emptied cell.
        sums *= sums[0] > 1e-3
    sums[:, segments] = 0
    return History(sums, history.n_days - bool(weight))


def up_the_hierarchy(sums: Array, hierarchy: RoadHierarchy, looks_ahead: bool = True) -> list[Array]:
    """`sums` [(weight, weight * speed), segment, column], then the same for zones, classes and the city."""
    zone, *parents = hierarchy.parents
    levels = [sums, _zone_sums(sums, zone, len(parents[0]), looks_ahead)]
    for parent in parents:
        levels.append(group_sums(levels[-1], parent))
    return levels


@kernel
def _zone_sums(sums: Array, zone: Array, n_zones: int, looks_ahead: bool) -> Array:
    """A zone stands for its typical segment, so a busy or jammed one gets little more say than a quiet one."""
    out = np.zeros((2, n_zones, sums.shape[2]), np.float32)
    for segment in range(len(zone)):
        weight, seen = sums[0, segment], 0.0
        if looks_ahead:
            for value in weight:
                if value > 0:
                    seen += value / (1 + value)
        for column, value in enumerate(weight):
            if value > 0:
                seen += 0.0 if looks_ahead else value / (1 + value)
                influence = MAX_SEGMENT_WEIGHT / (MAX_SEGMENT_WEIGHT + seen) / (1 + value)
                out[0, zone[segment], column] += influence * value
                out[1, zone[segment], column] += influence * sums[1, segment, column]
    return out


def build_profile(history: History, hierarchy: RoadHierarchy) -> Profile:
    n_slots = history.sums.shape[2]
    decays = np.exp(-24 / n_slots / np.array([BROAD_H, NARROW_H]))
    usual: Array = np.full((1, n_slots), UNSEEN_SHARE, np.float32)
    for sums, parent in zip(up_the_hierarchy(history.sums, hierarchy)[::-1], hierarchy.parents_downwards, strict=True):
        usual, detail = _refine(sums, usual, parent, decays)
    return Profile(usual, detail, history.sums[0].sum(axis=1))


@kernel
def _refine(sums: Array, above: Array, parent: Array, decays: Array) -> tuple[Array, Array]:
    """Start from the parent's day; correct its level, then its broad shape, then its narrow one."""
    n = sums.shape[2]
    usual, detail, before = np.empty_like(sums[0]), np.empty((4, len(parent), n), np.float32), np.empty((n, 2))
    for row in range(len(parent)):
        weight, total, out = sums[0, row], sums[1, row], usual[row]
        all_weight = surplus = 0.0
        for slot in range(n):
            all_weight += weight[slot]
            surplus += total[slot] - weight[slot] * above[parent[row], slot]
        for slot in range(n):
            out[slot] = above[parent[row], slot] + surplus / (all_weight + PRIOR_WEIGHT)
        for decay in decays:
            near = surplus = 0.0
            for slot in range(n):
                near, surplus = near * decay + weight[slot], surplus * decay + total[slot] - weight[slot] * out[slot]
                before[slot, 0], before[slot, 1] = near, surplus
            near = surplus = 0.0
            for slot in range(n - 1, -1, -1):
                change = (before[slot, 1] + surplus) / (before[slot, 0] + near + PRIOR_WEIGHT)
                detail[0, row, slot], detail[3, row, slot] = -change, before[slot, 0] + near
                near, surplus = (
                    (near + weight[slot]) * decay,
                    (surplus + total[slot] - weight[slot] * out[slot]) * decay,
                )
                out[slot] += change
        for slot in range(n):
            detail[1, row, slot] = (total[slot] - weight[slot] * out[slot]) / (weight[slot] + 1)
            detail[2, row, slot] = weight[slot]
    return usual, detail
