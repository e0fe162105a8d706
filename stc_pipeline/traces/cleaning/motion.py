"""What the positions say about the other columns: the speed's unit, and whether ids and headings are real."""

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US
from stc_pipeline.core.units import METRES_PER_DEGREE
from stc_pipeline.traces.cleaning.operators import by_operator
from stc_pipeline.traces.cleaning.track import same_as_before
from stc_pipeline.traces.inference.choosing import FASTEST_MPS, NOISE_M
from stc_pipeline.traces.inference.units import Motion
from stc_pipeline.traces.rows import Column, Rows

SAMPLE_ROWS = 50_000
SHORTEST_STEP_S = 10  # over less, noise outweighs the distance driven
STEADY_STEP_S = 30  # over less, noise still adds a tenth to it, nearly as much as a knot adds to a mile an hour
LONGEST_STEP_S = 330  # over more, the straight line says little about the drive
HEADING_STEP_S = 70
ENOUGH_STEPS = 100
LARGEST_DETOUR = 3.0
# One value for so many steps, which is this far from the fleet's usual share of the distance, is stuck.
STUCK_STEPS, STUCK_FACTOR = 3, 1.8
# A tracker has a unit of its own if its speeds are off by this factor, and by this many standard errors more.
OTHER_UNIT_FACTOR, SURE_ERRORS, FEWEST_STEPS = 1.35, 3.0, 5


class _Steps:
    """From each of some fixes, given by vehicle and time, to the next."""

    def __init__(self, rows: Rows, fixes: Column) -> None:
        self.start, self.end = fixes[:-1], fixes[1:]
        lat = rows["lat"][fixes]
        self.east = np.diff(rows["lon"][fixes]) * np.cos(np.radians(lat[:-1])) * METRES_PER_DEGREE
        self.north = np.diff(lat) * METRES_PER_DEGREE
        self.metres = np.hypot(self.east, self.north)
        self.seconds = seconds = np.diff(rows["time_us"][fixes]) / US
        self.vehicle, self.is_step = rows["vehicle"][self.start], np.diff(rows["vehicle"][fixes]) == 0
        is_timely = (seconds >= SHORTEST_STEP_S / 2) & (seconds <= LONGEST_STEP_S)
        self.is_usable = self.is_step & is_timely & (self.metres < FASTEST_MPS * seconds)
        self.is_moving = self.is_usable & (self.metres > 2 * seconds) & (self.metres > 30)

    def detour(self, group: Column | None = None) -> Column:
        """The ratio of the distance driven to the straight line, for each group of steps or for all together.

        It is estimated by comparing two steps with the straight line over both, which cuts corners in the same way.
        """
        group = np.zeros(len(self.metres), int) if group is None else group
        first, size = np.flatnonzero(self.is_moving[:-1] & self.is_moving[1:]), int(group.max(initial=0)) + 1
        direct = np.hypot(self.east[first] + self.east[first + 1], self.north[first] + self.north[first + 1])
        stepwise, direct = (
            np.bincount(group[first], m, size) for m in (self.metres[first] + self.metres[first + 1], direct)
        )
        return np.asarray(np.divide(stepwise, direct, out=np.ones(size), where=direct > 0).clip(max=LARGEST_DETOUR))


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

    order = _without_repeats(rows, order)
    short, steady = _thinned(rows, order, SHORTEST_STEP_S), _thinned(rows, order, STEADY_STEP_S)
    return Motion(
        int(every.is_step.sum()),
        int(is_jump.sum()),
        *_speed_sums(steady if steady.is_moving.sum() >= ENOUGH_STEPS else short, rows["speed"]),
        *_heading_counts(short, rows["heading"]),
    )


def _without_repeats(rows: Rows, order: Column) -> Column:
    """Polling repeats a position under new times, which would spoil every step's speed."""
    is_repeat = same_as_before(*(rows[name][order] for name in ("vehicle", "lon", "lat", "speed")))
    return np.asarray(order[~(is_repeat & (rows["speed"][order] > 0))])


def _thinned(rows: Rows, order: Column, step_s: int) -> _Steps:
    slot = rows["time_us"][order] // (step_s * US)
    return _Steps(rows, order[np.diff(slot, prepend=slot[:1] - 1) != 0])


def _compared(steps: _Steps, speed: Column) -> tuple[Column, Column, Column]:
    """By step: whether it can be compared, the km/h of its straight line, and the speed reported."""
    reported = (speed[steps.start].astype(float) + speed[steps.end]) / 2
    # A standing vehicle's jitter is no distance.
    counts = steps.is_usable & ~np.isnan(reported) & (steps.is_moving | (reported > 0))
    driving = pl.DataFrame({"vehicle": steps.vehicle, "reported": reported, "is_in": counts & steps.is_moving})
    usual = driving.select(pl.col("reported").filter("is_in", pl.col("reported") > 0).median().over("vehicle"))
    counts &= ~(reported >= 4 * usual.to_series().to_numpy())  # sentinels such as 255 or 999 would swamp the sum
    return counts, 3.6 * steps.metres / np.maximum(steps.seconds, 1), reported


def _by_vehicle(steps: _Steps, counts: Column, moved_kmh: Column, reported: Column) -> tuple[Column, Column, Column]:
    """The steps compared, the logarithm of the km/h driven for each unit reported, and its standard error."""
    vehicle, moved_kmh, reported = steps.vehicle[counts], moved_kmh[counts], reported[counts]
    size = int(steps.vehicle.max(initial=0)) + 1
    n, moved, told = (np.bincount(vehicle, values, size) for values in (None, moved_kmh, reported))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where((n >= FEWEST_STEPS) & (told > 0) & (moved > 0), moved / told, np.nan)
        error = np.sqrt(np.bincount(vehicle, (moved_kmh - ratio[vehicle] * reported) ** 2, size)) / moved
    return n, np.log(ratio), error


def _is_apart(log_ratio: Column, error: Column) -> Column:
    return np.asarray(np.abs(log_ratio) > np.log(OTHER_UNIT_FACTOR) + SURE_ERRORS * error)


def _speed_sums(steps: _Steps, speed: Column) -> tuple[int, float, float]:
    """The number of steps in motion, and the sums of the speeds driven (km/h) and of those reported."""
    counts, moved_kmh, reported = _compared(steps, speed)
    # Trackers in another unit than most would make the sum fit none.
    n, log_ratio, error = _by_vehicle(steps, counts, moved_kmh, reported)
    if (is_known := ~np.isnan(log_ratio)).any():
        usual = np.quantile(log_ratio[is_known], 0.5, weights=n[is_known], method="inverted_cdf")
        counts &= ~_is_apart(log_ratio - usual, error)[steps.vehicle]
    counts &= ~_false_reports(steps, speed[steps.start], speed[steps.end], counts)
    # Short steps follow the road best, so each step counts the same whatever its length.
    moved = steps.detour()[0] * moved_kmh[counts].sum()
    return int((counts & steps.is_moving).sum()), float(moved), float(reported[counts].sum())


def own_factors(rows: Rows, order: Column) -> Column:
    """For each vehicle, its speed by its positions over its reported speed in km/h. NaN unless they clearly differ."""
    steps, factors = _thinned(rows, _without_repeats(rows, order), SHORTEST_STEP_S), np.full(len(rows.ids), np.nan)
    counts, moved_kmh, reported = _compared(steps, rows["speed"])
    at_start, at_end = rows["speed"][steps.start], rows["speed"][steps.end]
    moved_kmh = moved_kmh * steps.detour(steps.vehicle)[steps.vehicle]
    _, log_ratio, error = _by_vehicle(steps, counts, moved_kmh, reported)
    # Zeros and frozen speeds have rules of their own, so the result must also hold for the steps without them.
    is_plain = counts & steps.is_moving & (at_start > 0) & (at_end > 0) & (at_start != at_end)
    _, plain_ratio, plain_error = _by_vehicle(steps, is_plain, moved_kmh, reported)
    apart = np.flatnonzero(
        _is_apart(log_ratio, error) & _is_apart(plain_ratio, plain_error) & (log_ratio * plain_ratio > 0)
    )
    factors[apart] = np.exp(log_ratio[apart])
    return factors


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
