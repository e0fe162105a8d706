"""What the positions say about the other columns: the speed's unit, and whether ids and headings are real."""

import numpy as np

from stc_pipeline.core.clock import US
from stc_pipeline.traces.cleaning.operators import by_operator
from stc_pipeline.traces.cleaning.track import same_as_before
from stc_pipeline.traces.inference.coordinates import METRES_PER_DEGREE
from stc_pipeline.traces.inference.units import Motion
from stc_pipeline.traces.rows import Column, Rows

SAMPLE_ROWS = 50_000
SHORTEST_STEP_S = 10  # over less, noise outweighs the distance driven
STEADY_STEP_S = 30  # over less, noise still adds a tenth to it, nearly as much as a knot adds to a mile an hour
LONGEST_STEP_S = 330  # over more, the straight line says little about the drive
HEADING_STEP_S = 70
ENOUGH_STEPS = 100
FASTEST_MPS = 70
NOISE_M = 100
LARGEST_DETOUR = 3.0
# One value for so many steps, which is this far from the fleet's usual share of the distance, is stuck.
STUCK_STEPS, STUCK_FACTOR = 3, 1.8


class _Steps:
    """From each of some fixes, given by vehicle and time, to the next."""

    def __init__(self, rows: Rows, fixes: Column) -> None:
        self.start, self.end = fixes[:-1], fixes[1:]
        lat = rows["lat"][fixes]
        self.east = np.diff(rows["lon"][fixes]) * np.cos(np.radians(lat[:-1])) * METRES_PER_DEGREE
        self.north = np.diff(lat) * METRES_PER_DEGREE
        self.metres = np.hypot(self.east, self.north)
        self.seconds = seconds = np.diff(rows["time_us"][fixes]) / US
        self.is_step = np.diff(rows["vehicle"][fixes]) == 0
        is_timely = (seconds >= SHORTEST_STEP_S / 2) & (seconds <= LONGEST_STEP_S)
        self.is_usable = self.is_step & is_timely & (self.metres < FASTEST_MPS * seconds)
        self.is_moving = self.is_usable & (self.metres > 2 * seconds) & (self.metres > 30)

    def detour(self) -> float:
        """Distance driven over straight line. A step cuts about as much off the road as a double step does off two."""
        first = np.flatnonzero(self.is_moving[:-1] & self.is_moving[1:])
        direct = np.hypot(self.east[first] + self.east[first + 1], self.north[first] + self.north[first + 1]).sum()
        stepwise = (self.metres[first] + self.metres[first + 1]).sum()
        return min(float(stepwise / direct), LARGEST_DETOUR) if direct else 1.0


def measure_motion(rows: Rows) -> Motion:
    """Sums over the steps between each vehicle's fixes, in the leading rows."""
    rows = by_operator(rows.take(slice(SAMPLE_ROWS)))
    order = np.lexsort((rows["time_us"], rows["vehicle"]))
    order = order[rows["reason"][order] == 0]
    if "doubt" in rows.columns and (is_sure := rows["doubt"][order] == 0).sum() > len(order) / 2:
        order = order[is_sure]
    every = _Steps(rows, order)
    if not every.is_step.any():
        return Motion()
    is_jump = every.is_step & (every.metres > FASTEST_MPS * every.seconds + NOISE_M)

    # Polling repeats a position under new times, which would spoil every step's speed.
    is_repeat = same_as_before(*(rows[name][order] for name in ("vehicle", "lon", "lat", "speed")))
    order = order[~(is_repeat & (rows["speed"][order] > 0))]

    def thinned(step_s: int) -> _Steps:
        slot = rows["time_us"][order] // (step_s * US)
        return _Steps(rows, order[np.diff(slot, prepend=slot[:1] - 1) != 0])

    short, steady = thinned(SHORTEST_STEP_S), thinned(STEADY_STEP_S)
    return Motion(
        int(every.is_step.sum()),
        int(is_jump.sum()),
        *_speed_sums(steady if steady.is_moving.sum() >= ENOUGH_STEPS else short, rows["speed"]),
        *_heading_counts(short, rows["heading"]),
    )


def _speed_sums(steps: _Steps, speed: Column) -> tuple[int, float, float]:
    """The number of steps in motion, and the sums of the speeds driven (km/h) and of those reported."""
    reported = (speed[steps.start].astype(float) + speed[steps.end]) / 2
    # A standing vehicle's jitter is no distance.
    counts = steps.is_usable & ~np.isnan(reported) & (steps.is_moving | (reported > 0))
    if len(usual := reported[counts & steps.is_moving & (reported > 0)]):
        counts &= reported < 4 * np.median(usual)  # sentinels such as 255 or 999 would swamp the sum
    counts &= ~_false_reports(steps, speed[steps.start], speed[steps.end], counts)
    # Short steps follow the road best, so each step counts the same whatever its length.
    moved_kmh = 3.6 * steps.detour() * (steps.metres[counts] / steps.seconds[counts]).sum()
    return int((counts & steps.is_moving).sum()), float(moved_kmh), float(reported[counts].sum())


def _false_reports(steps: _Steps, at_start: Column, at_end: Column, counts: Column) -> Column:
    """Steps whose speeds are stuck or not set, as far as that shows without knowing the unit."""
    moved, reported = steps.metres / np.maximum(steps.seconds, 1), (at_start + at_end) / 2
    is_full = counts & steps.is_moving & (at_start > 0) & (at_end > 0)
    if not is_full.any():
        return np.zeros(len(counts), bool)
    is_level = counts & (at_start == at_end)
    spell = np.cumsum(~is_level)
    length, its_moved, its_reported = (
        np.bincount(spell, np.where(is_level, v, 0))[spell] for v in (1, moved, reported)
    )
    usual = np.median(moved[is_full] / reported[is_full]) * its_reported
    is_false = (
        is_level & (length >= STUCK_STEPS) & ((its_moved > STUCK_FACTOR * usual) | (STUCK_FACTOR * its_moved < usual))
    )
    # A real zero is a stop, which slows the steps beside it.
    has_zero = counts & steps.is_moving & ~is_full & ~is_false
    if has_zero.any() and moved[has_zero].mean() > 0.9 * moved[is_full].mean():
        is_false |= has_zero
    return np.asarray(is_false)


def _heading_counts(steps: _Steps, heading: Column) -> tuple[int, int]:
    """How many headings can be checked, and how many of those point along the track."""
    counts = steps.is_moving & (steps.seconds <= HEADING_STEP_S) & ~np.isnan(heading[steps.start])
    turn = np.radians(heading[steps.start[counts]]) - np.arctan2(steps.east[counts], steps.north[counts])
    return int(counts.sum()), int((np.cos(turn) > 0.5).sum())
