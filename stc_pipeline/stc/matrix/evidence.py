"""What the matrix estimator is given: a day's evidence as rows, and the roads it belongs to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from stc_pipeline.core.compiled import Array

# No speed is taken to be more than this many times free flow. It is generous, since many networks guess their limits.
TOP_SHARE = 3.0
ROW_COLUMNS = ("interval", "segment", "weight", "speed", "folds")


@dataclass(frozen=True)
class RoadHierarchy:
    """Arrays over segments. A tile is a small patch of the map; a zone is one class of road in one tile."""

    free_flow: Array
    length_m: Array
    road_class: Array
    tile: Array

    def __len__(self) -> int:
        return len(self.free_flow)

    @cached_property
    def parents(self) -> tuple[Array, Array, Array]:
        """The zone of each segment, the class of each zone, and the city (0) of each class."""
        n_classes = int(self.road_class.max()) + 1
        zones, zone = np.unique(self.tile.astype(np.int64) * n_classes + self.road_class, return_inverse=True)
        return zone, zones % n_classes, np.zeros(n_classes, np.int64)

    @property
    def parents_downwards(self) -> tuple[Array, ...]:
        """The parents of the city (a single row of defaults), of classes, of zones and of segments."""
        return (np.zeros(1, np.int64), *self.parents[::-1])


@dataclass(frozen=True)
class DayEvidence:
    """A row for each measured cell. Speeds are shares of the segment's free flow."""

    slots: Array
    """For each interval, its place in a 24-hour day."""
    is_weekend: bool
    interval: Array
    segment: Array
    weight: Array
    speed: Array
    folds: Array
    """Bit f is set if the row is held out in round f of training."""
    lead: int = 0
    """Intervals at the start that replay the end of the day before."""

    def rows(self, chosen: Array) -> "DayEvidence":
        return replace(self, **{name: getattr(self, name).take(chosen) for name in ROW_COLUMNS})

    def after(self, before: "DayEvidence", lead: int) -> "DayEvidence":
        """This day, led in by the last intervals of the one before."""
        lead = min(lead, len(before.slots))
        first = len(before.slots) - lead
        tail = before.rows(np.flatnonzero(before.interval >= first))
        return DayEvidence(
            np.concatenate([before.slots[first:], self.slots]),
            self.is_weekend,
            np.concatenate([tail.interval - first, self.interval + lead]),
            lead=lead,
            **{name: np.concatenate([getattr(tail, name), getattr(self, name)]) for name in ROW_COLUMNS[1:]},
        )


def add_rows(day: DayEvidence, column: Array, scale: float, sums: Array) -> None:
    """Add to `sums` [(weight, weight * speed), segment, column] each row at its `column`."""
    weight = scale * day.weight.astype(np.float64)
    np.add.at(sums[0], (day.segment, column), weight)
    np.add.at(sums[1], (day.segment, column), weight * day.speed)


def group_sums(sums: Array, group: Array) -> Array:
    """[2, row, interval] added up to [2, group, interval]."""
    members = scipy.sparse.csr_array((np.ones(len(group), np.float32), (group, np.arange(len(group)))))
    return np.stack([members @ part for part in sums])


def scramble(*keys: Array | int) -> Array:
    """Numbers in [0, 1) that look random but depend on the keys alone, so later data cannot change a draw."""
    state = np.zeros(np.broadcast_shapes((1,), *map(np.shape, keys)), np.uint64)
    for key in keys:
        state += np.asarray(key).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2.0**53
