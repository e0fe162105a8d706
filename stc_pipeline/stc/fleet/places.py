"""The roads as the model sees them: the groups that each segment belongs to, and which stretches adjoin."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.fleet.constants import HALF_NEAR_M, LONGEST_PASS_M, MOST_NEIGHBOURS, QUEUE_WAVE_MS


class Joins(NamedTuple):
    """One pair of segments for each two stretches that follow each other."""

    upstream: Array
    downstream: Array


@dataclass(frozen=True)
class Places:
    """Arrays by segment. A stretch is the short pieces of one road together, so cutting a road thins no evidence."""

    length_m: Array
    limit_kmh: Array
    free_pace: Array
    """Seconds a metre without any delay."""
    groups: Mapping[str, Array]
    """For each way to group the roads, the segment's group, from 0. Only `segment` divides a stretch."""
    joins: Joins

    def __len__(self) -> int:
        return len(self.length_m)

    @property
    def stretch(self) -> Array:
        return self.groups["stretch"]

    @cached_property
    def pass_m(self) -> Array:
        """By stretch: the distance that counts as one pass."""
        return np.minimum(np.bincount(self.stretch, self.length_m), LONGEST_PASS_M)

    @cached_property
    def apart_m(self) -> Array:
        """By join: from the middle of one stretch to the middle of the other."""
        return np.asarray(self.pass_m[self.stretch[np.array(self.joins)]].mean(axis=0))

    @cached_property
    def first_segment(self) -> Array:
        """By stretch."""
        return np.unique(self.stretch, return_index=True)[1]


class Neighbours(NamedTuple):
    """What happens on the stretch `source` is felt on `target`, `lag` intervals later."""

    source: Array
    target: Array
    lag: Array
    weight: Array


def join_lags(places: Places, pace: Array, interval_s: int) -> tuple[Array, Array]:
    """By join, in intervals: the time that traffic usually takes downstream, and that a queue takes upstream."""
    drive_s = places.apart_m * (pace[places.joins.upstream] + pace[places.joins.downstream]) / 2
    drive, queue = np.rint(np.array([drive_s, places.apart_m / QUEUE_WAVE_MS]) / interval_s).astype(np.int32)
    return drive, queue


def find_neighbours(places: Places, pace: Array, passes: Array, interval_s: int) -> Neighbours:
    """Near stretches with like flows count most: a side street says little of a main road."""
    before, after = places.stretch[places.joins.upstream], places.stretch[places.joins.downstream]
    flows = passes[before] + 1, passes[after] + 1
    weight = np.tile(np.minimum(*flows) / np.maximum(*flows) / (1 + places.apart_m / HALF_NEAR_M), 2)
    lag = np.concatenate(join_lags(places, pace, interval_s))
    source, target = np.concatenate([before, after]), np.concatenate([after, before])
    order = np.lexsort((source, -weight, target))
    kept = order[np.arange(len(order)) - np.searchsorted(target[order], target[order]) < MOST_NEIGHBOURS]
    return Neighbours(source[kept], target[kept], lag[kept], weight[kept].astype(np.float32))


def copies(places: Places, segments: Array, count: int) -> Places:
    """Unconnected copies of some whole stretches. Copy c of `segments[i]` is segment `c * len(segments) + i`."""

    def repeated(numbers: Array, size: int) -> Array:
        return (numbers + size * np.arange(count)[:, None]).ravel().astype(np.int32)

    groups = {}
    for name, group in places.groups.items():
        present, numbers = np.unique(group[segments], return_inverse=True)
        groups[name] = repeated(numbers, len(present))
    number = np.full(len(places), -1)
    number[segments] = np.arange(len(segments))
    ends = number[np.array(places.joins)]
    joins = Joins(*(repeated(end, len(segments)) for end in ends[:, (ends >= 0).all(axis=0)]))
    length_m, limit_kmh, free_pace = (
        np.tile(values[segments], count) for values in (places.length_m, places.limit_kmh, places.free_pace)
    )
    return Places(length_m, limit_kmh, free_pace, groups, joins)
