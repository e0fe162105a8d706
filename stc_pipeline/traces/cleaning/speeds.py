"""Reported speeds that the vehicle's own positions contradict. The record stays, without its speed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US
from stc_pipeline.core.ragged import within_ranges
from stc_pipeline.traces.cleaning.track import JITTER_M, Track, following, same_as_before
from stc_pipeline.traces.rows import Column

FROZEN, UNSET, IMPOSSIBLE, UNSCALED = 1, 2, 3, 4
FAULT_NAMES = pl.Series(
    "speed_fault", [None, "frozen_speed", "unset_speed", "impossible_speed", "unscaled_speed"], dtype=pl.String
)
# A spell of one value is set against the positions over at least this long, and two steps.
WINDOW_S, LONGEST_STEP_S = 20, 330.0
# The straight line may be this share of the distance reported, or this multiple, before they disagree.
TOO_SHORT, TOO_LONG = 0.4, 1.6
# With this share of it wrong, none of a spell is believed.
WHOLE_SPELL_SHARE = 0.1
# Over longer than this, a route may wind ever more.
WINDING_S = 90.0
# A vehicle may stand at every fix and move between them, but not for so many steps on end, nor within a short one.
CHANCE_STOPS, SHORT_STEP_S = 5, 15.0
MOVING_MS, DRIVING_MS = 2.0, 3.0
# A code such as 199 is the vehicle's highest value, comes again and again, and is far beyond its steps on both sides.
FEWEST_CODES, CODE_FACTOR, CODE_MARGIN_MS = 2, 2.0, 14.0
# A step at FULL_SPEED times the vehicle's usual speed left no time to stop, so a zero beside it is suspect. A vehicle
# with FEWEST_ZEROS such zeros is taken to send them habitually.
FULL_SPEED, FEWEST_ZEROS = 0.9, 3
# One zero is enough where the speeds and the steps on both sides of it agree to within this share.
LEVEL = 0.08


def _spells(track: Track) -> Column:
    """Number each run of records that have the same speed, from 1."""
    return np.cumsum(~same_as_before(track.vehicle, track.speed))


def _driven_ms(track: Track, less_m: float = 0) -> Column:
    """The speed of the step to each record; NaN after a long silence."""
    metres, seconds = track.steps
    return np.asarray((metres - less_m) / np.where(seconds > LONGEST_STEP_S, np.nan, seconds))


def _usual_ms(track: Track) -> Column:
    return np.asarray(track.quantile(track.speed, track.speed > 0, 0.5)[track.vehicle] / 3.6)


def _contradicted(track: Track) -> Column:
    """Spells of one speed, at which the vehicle cannot have gone."""
    spell = _spells(track)
    rows = np.flatnonzero((np.bincount(spell)[spell] >= 3) & (track.speed > 0))
    if not len(rows):
        return np.zeros(len(spell), bool)
    clock = (spell[rows] << 20) + (track.time_us[rows] - track.time_us[rows].min()) // US
    ahead = np.maximum(np.searchsorted(clock, clock + WINDOW_S), np.arange(len(rows)) + 2)
    start, end = rows, rows[np.minimum(ahead, len(rows) - 1)]
    is_window = (ahead < len(rows)) & (spell[start] == spell[end])
    start, end = start[is_window], end[is_window]
    # By way of the middle, so that turning back is not taken for standing.
    middle, seconds = (start + end) // 2, track.seconds(start, end)
    driven_m, reported_m = track.metres(start, middle) + track.metres(middle, end), track.speed[start] / 3.6 * seconds
    is_wrong = driven_m + JITTER_M < TOO_SHORT * reported_m * np.minimum(WINDING_S / seconds, 1)
    is_wrong |= track.metres(start, end) - JITTER_M > TOO_LONG * reported_m + MOVING_MS * seconds
    is_wrong &= seconds <= 2 * LONGEST_STEP_S
    n_wrong, n_windows = (np.bincount(spell[start], weights, spell[-1] + 1) for weights in (is_wrong, None))
    is_in_wrong_window = within_ranges(start[is_wrong], end[is_wrong], len(spell))
    return np.asarray(is_in_wrong_window | (n_wrong > WHOLE_SPELL_SHARE * n_windows)[spell])


def _zeros_while_driving(track: Track) -> Column:
    """Runs of zeros that stand for a missing speed. A queue gives runs of zeros too, but there the steps are slow."""
    spell, least_ms = _spells(track), np.fmax(_usual_ms(track) / 2, DRIVING_MS)
    is_same = same_as_before(spell)
    is_driven, first = is_same & (_driven_ms(track, JITTER_M) > least_ms), np.flatnonzero(~is_same)
    last = np.append(first[1:], len(spell)) - 1
    n_steps, n_driven = last - first, np.bincount(spell - 1, is_driven)
    has_long_steps = track.seconds(first, last) > SHORT_STEP_S * n_steps
    is_unset = (n_driven >= CHANCE_STOPS) & (2 * n_driven >= n_steps) & has_long_steps
    is_unset |= n_driven >= 2 * CHANCE_STOPS + n_steps / 4
    # Steps of a few seconds are lost in the noise, so their spell is judged by halves, which no wild fix can pass.
    has_travelled, middle = (
        (n_steps >= CHANCE_STOPS) | ((n_steps >= FEWEST_ZEROS) & ~has_long_steps),
        (first + last) // 2,
    )
    for start, end in ((first, last), (first, middle), (middle, last), (np.minimum(first + 1, last), last - 1)):
        has_travelled &= track.metres(start, end) - JITTER_M > least_ms[first] * track.seconds(start, end)
    return np.asarray((track.speed == 0) & (is_unset | has_travelled)[spell - 1])


def _never_set(track: Track) -> Column:
    """The records of a vehicle that drives but only ever reports a speed of 0."""
    is_zero, has_none = track.speed == 0, track.tally(track.speed > 0) == 0
    drives = track.tally(is_zero & (_driven_ms(track, JITTER_M) > DRIVING_MS)) >= FEWEST_ZEROS
    return np.asarray(is_zero & (has_none & drives)[track.vehicle])


def _passing_zeros(track: Track) -> Column:
    """Single zeros between two steps at full speed, which left no time to stop."""
    is_zero, driven_ms, sure_ms = track.speed == 0, _driven_ms(track), _driven_ms(track, JITTER_M)
    before_kmh, after_kmh, seconds = np.roll(track.speed, 1), following(track.speed), track.steps[1]
    beside_ms, slower_ms = np.fmax(before_kmh, after_kmh) / 3.6, np.minimum(driven_ms, following(driven_ms))
    is_passing = is_zero & (slower_ms > FULL_SPEED * np.fmax(_usual_ms(track), beside_ms))
    is_passing &= np.minimum(sure_ms, following(sure_ms)) > DRIVING_MS
    n_passing = track.tally(is_passing)
    is_habit = ((n_passing >= FEWEST_ZEROS) & (2 * n_passing >= track.tally(is_zero)))[track.vehicle]
    is_level = (np.abs(before_kmh - after_kmh) / 3.6 < LEVEL * beside_ms) & (slower_ms > (1 - LEVEL / 3) * beside_ms)
    # A longer step could hold a stop, and a faster one leads to a wild fix.
    is_level &= np.maximum(seconds, following(seconds)) <= SHORT_STEP_S
    is_level &= np.maximum(driven_ms, following(driven_ms)) < (1 + 2.5 * LEVEL) * beside_ms
    return np.asarray((is_zero & is_habit) | (is_passing & is_level))


def _coded(track: Track) -> Column:
    speed_ms = _driven_ms(track)
    is_top = track.speed == track.quantile(track.speed, ~np.isnan(track.speed), 1.0)[track.vehicle]
    is_beyond = is_top & (track.speed / 3.6 > CODE_FACTOR * np.fmax(speed_ms, following(speed_ms)) + CODE_MARGIN_MS)
    n_beyond = track.tally(is_beyond)
    is_code = (n_beyond >= FEWEST_CODES) & (2 * n_beyond > track.tally(is_top))
    return np.asarray(is_top & is_code[track.vehicle])


class Rule(NamedTuple):
    name: str
    fault: int
    finds: Callable[[Track], Column]


# If several rules reject the same speed, the last of them gives the reason.
RULES = (
    Rule("contradicted", FROZEN, _contradicted),
    Rule("zeros_while_driving", UNSET, _zeros_while_driving),
    Rule("never_set", UNSET, _never_set),
    Rule("passing_zeros", UNSET, _passing_zeros),
    Rule("coded", IMPOSSIBLE, _coded),
    Rule("too_fast", IMPOSSIBLE, lambda track: track.speed > track.max_speed_kmh),
)


def speed_faults(track: Track) -> Column:
    """For each record, a position in FAULT_NAMES. Speeds are in km/h."""
    fault = np.zeros(len(track.speed), np.uint8)
    has_zeros = (track.speed == 0).any()
    for rule in RULES if not np.isnan(track.speed).all() else ():
        if rule.fault != UNSET or has_zeros:
            fault[rule.finds(track)] = rule.fault
    return fault
