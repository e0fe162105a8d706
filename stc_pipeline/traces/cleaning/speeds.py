"""Reported speeds that the vehicle's own positions contradict. The record stays, without its speed."""

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US
from stc_pipeline.traces.cleaning.track import JITTER_M, Track, following, same_as_before
from stc_pipeline.traces.rows import Column

FROZEN, UNSET, IMPOSSIBLE = 1, 2, 3
FAULT_NAMES = pl.Series("speed_fault", [None, "frozen_speed", "unset_speed", "impossible_speed"], dtype=pl.String)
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


def speed_faults(track: Track, max_speed_kmh: float) -> Column:
    """For each record, a position in FAULT_NAMES. Speeds are in km/h."""
    fault = np.zeros(len(track.speed), np.uint8)
    if np.isnan(track.speed).all():
        return fault
    metres, seconds = track.steps()
    seconds[seconds > LONGEST_STEP_S] = np.nan
    is_same = same_as_before(track.vehicle, track.speed)
    spell = np.cumsum(~is_same)
    fault[_contradicted(track, spell)] = FROZEN
    fault[_unset(track, spell, is_same, metres, seconds)] = UNSET
    fault[_coded(track, metres / seconds) | (track.speed > max_speed_kmh)] = IMPOSSIBLE
    return fault


def _contradicted(track: Track, spell: Column) -> Column:
    """Spells of one speed, at which the vehicle cannot have gone."""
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
    edges = np.bincount(start[is_wrong], minlength=len(spell) + 1) - np.bincount(
        end[is_wrong] + 1, minlength=len(spell) + 1
    )
    return np.asarray((np.cumsum(edges[:-1]) > 0) | (n_wrong > WHOLE_SPELL_SHARE * n_windows)[spell])


def _unset(track: Track, spell: Column, is_same: Column, metres: Column, seconds: Column) -> Column:
    """Zeros that stand for having no speed to send. In a queue, too, a vehicle stands at most fixes, but it is slow."""
    is_zero, speed_ms = track.speed == 0, (metres - JITTER_M) / seconds
    if not is_zero.any():
        return np.asarray(is_zero)
    usual_ms = track.quantile(track.speed, track.speed > 0, 0.5)[track.vehicle] / 3.6
    least_ms = np.fmax(usual_ms / 2, DRIVING_MS)
    is_driven, first = is_same & (speed_ms > least_ms), np.flatnonzero(~is_same)
    last = np.append(first[1:], len(spell)) - 1
    n_steps, n_driven = last - first, np.bincount(spell - 1, is_driven)
    is_unset = (
        (n_driven >= CHANCE_STOPS) & (2 * n_driven >= n_steps) & (track.seconds(first, last) > SHORT_STEP_S * n_steps)
    )
    is_unset |= n_driven >= 2 * CHANCE_STOPS + n_steps / 4
    # Steps of a few seconds are lost in the noise, so their spell is judged by halves, which no wild fix can pass.
    is_long = (n_steps >= CHANCE_STOPS) | ((n_steps >= 3) & (track.seconds(first, last) <= SHORT_STEP_S * n_steps))
    middle = (first + last) // 2
    for start, end in ((first, last), (first, middle), (middle, last), (np.minimum(first + 1, last), last - 1)):
        is_long &= track.metres(start, end) - JITTER_M > least_ms[first] * track.seconds(start, end)
    is_unset |= is_long
    never_set = np.isnan(usual_ms) & (track.tally(is_zero & is_driven) >= 3)[track.vehicle]
    # A single zero between two steps at full speed left no time to stop. It takes several to rule out chance.
    beside_ms = np.fmax(np.roll(track.speed, 1), following(track.speed)) / 3.6
    slower_ms = np.minimum(metres / seconds, following(metres / seconds))
    is_passing = is_zero & (slower_ms > 0.9 * np.fmax(usual_ms, beside_ms))
    is_passing &= np.minimum(speed_ms, following(speed_ms)) > DRIVING_MS
    n_passing = track.tally(is_passing)
    is_habit = ((n_passing >= 3) & (2 * n_passing >= track.tally(is_zero)))[track.vehicle]
    is_passing &= np.maximum(seconds, following(seconds)) <= SHORT_STEP_S
    is_passing &= np.maximum(metres / seconds, following(metres / seconds)) < 1.2 * beside_ms  # else a wild fix
    is_level = np.abs(np.roll(track.speed, 1) - following(track.speed)) < 0.08 * 3.6 * beside_ms
    return np.asarray(
        is_zero
        & (is_unset[spell - 1] | never_set | is_habit | (is_passing & is_level & (slower_ms > 0.97 * beside_ms)))
    )


def _coded(track: Track, speed_ms: Column) -> Column:
    is_top = track.speed == track.quantile(track.speed, ~np.isnan(track.speed), 1.0)[track.vehicle]
    is_beyond = is_top & (track.speed / 3.6 > CODE_FACTOR * np.fmax(speed_ms, following(speed_ms)) + CODE_MARGIN_MS)
    n_beyond = track.tally(is_beyond)
    is_code = (n_beyond >= FEWEST_CODES) & (2 * n_beyond > track.tally(is_top))
    return np.asarray(is_top & is_code[track.vehicle])
