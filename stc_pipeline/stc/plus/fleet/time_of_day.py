"""What earlier days say of each half hour: the usual pace over the all-day one, and the jams that recur."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.clock import DAY_S
from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.plus.fleet.areas import WHOLE_DAY, faded, find_areas
from stc_pipeline.stc.plus.fleet.cells import FleetDay
from stc_pipeline.stc.plus.fleet.jams import JAM_S
from stc_pipeline.stc.plus.fleet.pooling import Pool, as_found
from stc_pipeline.stc.plus.fleet.stretches import Stretches

SLOT_S = 1800
N_SLOTS = DAY_S // SLOT_S
# Seconds of evidence at which a stretch's own shape is believed by half, and the time over which it is pooled.
PRIOR_S, MEMORY_S = 500.0, 1800.0
# Below this chance a cell is not worth counting as a jam.
NOTABLE_CHANCE = 0.05


class TimeOfDay(NamedTuple):
    """Arrays of [stretch, slot]."""

    factor: Array
    jam_share: Array
    """The share of the time spent jammed, without the worst day: one incident is no habit."""


def slot_of(day: FleetDay) -> Array:
    return np.asarray((day.clock_s // SLOT_S).astype(np.int32)[day.cells.interval])


def learn_time_of_day(
    days: Sequence[FleetDay],
    chances: Sequence[Array],
    stretches: Stretches,
    pace: Array,
    interval_s: int,
    pool: Pool = as_found,
) -> TimeOfDay:
    shape = (len(pace), N_SLOTS)
    time_s, usual_s, jammed, worst = (np.zeros(shape, np.float32) for _ in range(4))
    for day, chance in zip(days, chances, strict=True):
        if day.weight:
            cell, weight = day.cells.stretch * N_SLOTS + slot_of(day), day.weight * (1 - chance)
            np.add.at(time_s.ravel(), cell, weight * day.cells.time_s)
            np.add.at(usual_s.ravel(), cell, weight * day.cells.distance_m)
            slots, share = _jam_shares(day, cell, chance, interval_s)
            jammed.ravel()[slots] += share
            worst.ravel()[slots] = np.maximum(worst.ravel()[slots], share)
    usual_s *= pace[:, None]
    seen = stretch, slot = np.nonzero(time_s)
    areas = find_areas(stretches, pace, (stretch, slot, time_s[seen], usual_s[seen]), N_SLOTS, SLOT_S, WHOLE_DAY, pool)
    factor = areas.factor(np.arange(len(pace))[:, None], np.arange(N_SLOTS)).astype(np.float32)
    decay = np.exp(-SLOT_S / MEMORY_S)
    factor *= (faded(time_s, decay, WHOLE_DAY) + PRIOR_S) / (faded(usual_s * factor, decay, WHOLE_DAY) + PRIOR_S)
    return TimeOfDay(factor, (jammed - worst) / np.float32(max(sum(day.weight for day in days), 1)))


def _jam_shares(day: FleetDay, cell: Array, chance: Array, interval_s: int) -> tuple[Array, Array]:
    """A jammed cell stands for the time until the stretch's next evidence, up to a jam's usual length."""
    gap_s = np.diff(day.cells.interval, append=0) * float(interval_s)
    spans_s = np.where((gap_s > 0) & (gap_s < JAM_S), gap_s, max(JAM_S, interval_s))
    rows = np.flatnonzero(chance > NOTABLE_CHANCE)
    cells, index = np.unique(cell[rows], return_inverse=True)
    share = np.minimum(np.bincount(index, chance[rows] * spans_s[rows] / SLOT_S, len(cells)), 1.0)
    return cells, (day.weight * share).astype(np.float32)
