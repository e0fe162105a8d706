"""What the positions say about the other columns: the speed's unit, and whether ids and headings are real."""

import numpy as np

from stc_pipeline.core.clock import US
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
    rows = rows.take(slice(SAMPLE_ROWS))
    order = np.lexsort((rows["time_us"], rows["vehicle"]))
    order = order[rows["reason"][order] == 0]
    every = _Steps(rows, order)
    if not every.is_step.any():
        return Motion()
    is_jump = every.is_step & (every.metres > FASTEST_MPS * every.seconds + NOISE_M)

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
    # Short steps follow the road best, so each step counts the same whatever its length.
    moved_kmh = 3.6 * steps.detour() * (steps.metres[counts] / steps.seconds[counts]).sum()
    return int((counts & steps.is_moving).sum()), float(moved_kmh), float(reported[counts].sum())


def _heading_counts(steps: _Steps, heading: Column) -> tuple[int, int]:
    """How many headings can be checked, and how many of those point along the track."""
    counts = steps.is_moving & (steps.seconds <= HEADING_STEP_S) & ~np.isnan(heading[steps.start])
    turn = np.radians(heading[steps.start[counts]]) - np.arctan2(steps.east[counts], steps.north[counts])
    return int(counts.sum()), int((np.cos(turn) > 0.5).sum())
