"""What is usual. Each day sums its driving once, by segment and half hour, and later days add those sums up."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy

from stc_pipeline.core.clock import DAY_S
from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.fleet.constants import RARE_JAM_SHARE, SLOT_S, USUAL_JAM_PASSES
from stc_pipeline.stc.fleet.evidence import Evidence, cells_of, without_lone_stops
from stc_pipeline.stc.fleet.jams import sort_evidence
from stc_pipeline.stc.fleet.ladder import ALWAYS, CLOCK, DEFAULTS, Strengths, layers_of
from stc_pipeline.stc.fleet.layers import Rows, Window, climb, factor_grid
from stc_pipeline.stc.fleet.places import Places
from stc_pipeline.stc.fleet.sums import add_up

N_SLOTS = DAY_S // SLOT_S


class DaySums(NamedTuple):
    """The rows of pace_sums."""

    segment: Array
    slot: Array
    free_time_s: Array
    free_distance_m: Array
    jammed_distance_m: Array


class History(NamedTuple):
    """Some days' sums. Those by slot are of the days of today's type."""

    time_s: Array
    distance_m: Array
    """By segment: free driving."""
    clock_time_s: Array
    clock_distance_m: Array
    """[segment, slot]: free driving."""
    passes: Array
    jammed_passes: Array
    worst_passes: Array
    """[stretch, slot]: all passes, the jammed ones, and the most that were jammed on one day."""


class Usual(NamedTuple):
    pace: Array
    """By segment, over the whole day."""
    clock_factor: Array
    """[stretch, slot]."""
    jam_share: Array
    """[stretch, slot]."""
    passes: Array
    """By stretch: how many all this rests on."""


def day_sums(places: Places, evidence: Evidence, clock_s: Array, interval_s: int) -> DaySums:
    """Jams are judged against the usual pace, which leaves jams out. So the two are found in turn."""
    usual_s = evidence.distance_m * places.free_pace[evidence.segment]
    free = without_lone_stops(evidence, usual_s, cells_of(places, evidence, usual_s)), evidence.distance_m
    for _ in range(2):
        time_s, distance_m = (np.bincount(evidence.segment, values, len(places)) for values in free)
        pace = usual_pace(places, time_s, distance_m, DEFAULTS)
        found = sort_evidence(Window(places, interval_s), evidence, pace, RARE_JAM_SHARE)
        free = found.free_s, found.free_m
    sums, entry = add_up(evidence.segment, clock_s[evidence.interval] // SLOT_S, *free, len(places))
    jammed_m = np.bincount(entry, evidence.distance_m - found.free_m, len(sums.at))
    return DaySums(sums.group, sums.at, sums.found, sums.expected, jammed_m.astype(np.float32))


def add_days(places: Places, days: Iterable[tuple[DaySums, bool]], earlier: History | None = None) -> History:
    """Each day comes with whether it is of today's type."""
    shapes = [(len(places),)] * 2 + [(len(places), N_SLOTS)] * 2 + [(len(places.pass_m), N_SLOTS)] * 3
    total = History(*(map(np.copy, earlier) if earlier else (np.zeros(shape, np.float32) for shape in shapes)))
    for day, is_alike in days:
        np.add.at(total.time_s, day.segment, day.free_time_s)
        np.add.at(total.distance_m, day.segment, day.free_distance_m)
        if is_alike:
            _add_at(total.clock_time_s, day.segment, day.slot, day.free_time_s)
            _add_at(total.clock_distance_m, day.segment, day.slot, day.free_distance_m)
            stretch, jammed = places.stretch[day.segment], np.zeros_like(total.passes)
            pass_m = places.pass_m[stretch]
            _add_at(total.passes, stretch, day.slot, (day.free_distance_m + day.jammed_distance_m) / pass_m)
            _add_at(jammed, stretch, day.slot, day.jammed_distance_m / pass_m)
            np.add(total.jammed_passes, jammed := _with_next_slots(jammed), out=total.jammed_passes)
            np.maximum(total.worst_passes, jammed, out=total.worst_passes)
    return total


def _add_at(grid: Array, row: Array, slot: Array, values: Array) -> None:
    np.add.at(grid.ravel(), row.astype(np.int64) * N_SLOTS + slot, values.astype(np.float32, copy=False))


def _with_next_slots(grid: Array) -> Array:
    """A daily jam comes a little earlier or later each day."""
    return np.asarray(scipy.ndimage.convolve1d(grid, [0.5, 1, 0.5], mode="wrap"))


def all_day_rows(places: Places, time_s: Array, distance_m: Array) -> Rows:
    seen = np.flatnonzero(time_s + distance_m)
    return Rows(seen, np.zeros(len(seen), np.int32), time_s[seen], (distance_m * places.free_pace)[seen])


def clock_rows(history: History, pace: Array) -> Rows:
    segment, slot = seen = np.nonzero(history.clock_time_s + history.clock_distance_m)
    return Rows(segment, slot, history.clock_time_s[seen], history.clock_distance_m[seen] * pace[segment])


def usual_pace(places: Places, time_s: Array, distance_m: Array, strengths: Strengths) -> Array:
    window, once = Window(places, DAY_S), np.zeros(1, np.int32)
    found = climb(window, layers_of(ALWAYS), strengths, all_day_rows(places, time_s, distance_m))
    factors = factor_grid(window, found, strengths, np.arange(len(places)), once, once)
    return np.asarray(places.free_pace * factors[:, 0], np.float32)


def learn_usual(places: Places, history: History, strengths: Strengths) -> Usual:
    pace, window = usual_pace(places, history.time_s, history.distance_m, strengths), Window(places, SLOT_S)
    found, slots = climb(window, layers_of(CLOCK), strengths, clock_rows(history, pace)), np.arange(N_SLOTS)
    by_clock = factor_grid(window, found, strengths, places.first_segment, slots, 0 * slots)
    # One day's crash is no habit, so the worst day is left out.
    habit = (history.jammed_passes - history.worst_passes) / (_with_next_slots(history.passes) + USUAL_JAM_PASSES)
    passes = np.bincount(places.stretch, history.distance_m) / places.pass_m
    return Usual(pace, by_clock, RARE_JAM_SHARE + (1 - RARE_JAM_SHARE) * habit, passes)
