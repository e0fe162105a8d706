"""Positions that are not where the vehicle was at the record's time."""

from typing import NamedTuple

import numpy as np

from stc_pipeline.core.clock import US
from stc_pipeline.traces.cleaning.track import JITTER_M, Track, runs_of, same_as_before
from stc_pipeline.traces.rows import CERTAIN, VOID, Column

# A stalled position ends in a leap: faster than this, and this many times the vehicle's own fast steps.
LEAP_MS, LEAP_FACTOR = 10.0, 1.4
# After a real leap, the next fix is still at least this share of the leap away. After a wild fix, it is back.
STAYS_AWAY = 0.7
# The drive that a leap makes up for is taken to have lasted at most this many times as long as at the usual speed.
SLOWEST_FACTOR = 3.0
# Polling shows as short runs of repeats between this share of a vehicle's moves, and at least so many.
POLLED_SHARE, FEWEST_RUNS = 0.15, 3
LONGEST_UPDATE_S = 330.0
# A run is a series of repeated positions. In a polled vehicle, the share MOST_RUNS of them have about the same length.
# If runs come before the share NEARLY_EVERY_MOVE of its moves, they are too frequent to be real stops.
MOST_RUNS, NEARLY_EVERY_MOVE = 0.6, 0.8
# The steps beside a real stop are partly spent in it. Those beside a poll's repeats are as long as this of the rest.
FULL_STEP = 0.85
DRIVING_KMH = 10.0
# A position that is sent again is at most OLDEST_RECORDS records and OLDEST_S seconds old. At most MOST_IN_A_ROW of
# them come in a row.
OLDEST_RECORDS, OLDEST_S, MOST_IN_A_ROW = 24, 600.0, 3
# If this share of a tracker's records are sent again, it probably also sends old positions that we never received.
HABIT_SHARE = 0.03


class _Runs(NamedTuple):
    """The runs of records that repeat the position before them exactly."""

    is_repeat: Column
    first: Column
    last: Column
    after: Column
    """The record that moves on; `last` if the vehicle has none."""

    @property
    def has_after(self) -> Column:
        return self.after > self.last


def _runs(track: Track) -> _Runs:
    is_repeat = same_as_before(track.vehicle, track.lon, track.lat)
    first, last = runs_of(is_repeat)
    after = np.minimum(last + 1, len(is_repeat) - 1)
    return _Runs(is_repeat, first, last, np.where(track.vehicle[after] == track.vehicle[last], after, last))


def _newer_than(track: Track, runs: _Runs, old_s: Column) -> Column:
    """The repeats in the last `old_s` of each run. Earlier ones are those of a real stop."""
    run, is_stale = np.repeat(np.arange(len(runs.first)), runs.last - runs.first + 1), runs.is_repeat.copy()
    is_stale[runs.is_repeat] = (track.time_us[runs.after][run] - track.time_us[runs.is_repeat]) / US < old_s[run]
    return is_stale


def flagged(track: Track) -> Column:
    """Records that are flagged as having no fix.

    If a vehicle is flagged for most of its driving, its tracker does not maintain the flag, which is then ignored.
    """
    is_flagged = track.doubt > 0
    if not is_flagged.any():
        return is_flagged
    is_moving = track.steps[0] > JITTER_M
    # Judged on steps wholly within flagged spells, so that a fix regained far away does not count.
    within = is_flagged & np.roll(is_flagged, 1) & is_moving
    is_meant = (2 * track.tally(within) <= track.tally(is_moving))[track.vehicle]
    spell = np.cumsum(~same_as_before(track.vehicle, is_flagged))
    first = np.flatnonzero(np.diff(spell, prepend=0))[spell - 1]
    has_travelled = np.bincount(spell, track.metres(first, slice(None)) > JITTER_M)[spell] > 0
    is_held = ~has_travelled & ((np.bincount(spell)[spell] > 1) | ~is_moving)
    return np.asarray((track.doubt == CERTAIN) | (is_flagged & is_meant & ((track.doubt == VOID) | is_held)))


def left_listed(track: Track) -> Column:
    """Records of a vehicle that has fallen silent, which the feed goes on listing at its last place and speed."""
    runs = _runs(track)
    return _newer_than(track, runs, np.where(~runs.has_after & (track.speed[runs.last] > DRIVING_KMH), np.inf, 0))


def polled_again(track: Track) -> Column:
    """Records that repeat a position only because the poller asked more often than the tracker updates."""
    runs, (metres, seconds) = _runs(track), track.steps
    span_s, is_move = np.zeros(len(metres)), metres > 0
    span_s[runs.after[runs.has_after]] = track.seconds(runs.first - 1, runs.after)[runs.has_after]
    ends_run = (span_s > 0) & (span_s <= LONGEST_UPDATE_S)
    n_runs, n_moves = track.tally(ends_run), track.tally(is_move)
    is_polled = (n_runs >= FEWEST_RUNS) & (n_runs >= POLLED_SHARE * n_moves)
    if not is_polled.any():
        return np.zeros(len(metres), bool)
    update_s, poll_s = track.quantile(span_s, ends_run, 0.5), track.quantile(seconds, runs.is_repeat, 0.5)
    # Moves without a repeat between them mean an update at least every second poll, and so runs of one repeat.
    is_single = ends_run & (span_s < 2.5 * poll_s[track.vehicle])
    resumed_m, plain_m = (track.quantile(metres, rows, 0.5) for rows in (ends_run, is_move & (span_s == 0)))
    never_slows = (resumed_m >= FULL_STEP * plain_m) & (track.tally(is_single) >= MOST_RUNS * n_runs)
    is_polled &= never_slows | (n_runs >= NEARLY_EVERY_MOVE * n_moves)
    # Updates come by a clock, so their spans differ by about a poll at most. Those of real stops vary freely.
    is_regular = ends_run & (np.abs(span_s - update_s[track.vehicle]) <= 1.2 * poll_s[track.vehicle])
    is_polled &= track.tally(is_regular) >= MOST_RUNS * n_runs
    return _newer_than(track, runs, np.where(is_polled, update_s + poll_s / 2, 0)[track.vehicle[runs.first]])


def stalled(track: Track) -> Column:
    """Records whose position froze and then leapt ahead. The vehicle was driving for as long as the leap needs."""
    runs, (metres, seconds) = _runs(track), track.steps
    first, after, speed_ms = runs.first, runs.after, metres / np.maximum(seconds, 1)
    leap_ms = (metres[after] - JITTER_M) / np.maximum(seconds[after], 1)
    beyond = np.minimum(after + 1, len(metres) - 1)
    is_last = track.vehicle[beyond] != track.vehicle[after]
    is_leap = (
        runs.has_after & (leap_ms > LEAP_MS) & (is_last | (track.metres(first, beyond) > STAYS_AWAY * metres[after]))
    )
    is_leap &= metres[after] <= track.max_speed_kmh / 3.6 * track.seconds(first - 1, after)
    is_leap &= ~(leap_ms <= LEAP_FACTOR * np.where(beyond > after, speed_ms[beyond], 0))
    if not is_leap.any():
        return np.zeros(len(metres), bool)
    is_plain = (speed_ms > 1) & ~np.roll(runs.is_repeat, 1) & (track.tally(first[is_leap]) > 0)[track.vehicle]
    fast_ms, usual_ms = (track.quantile(speed_ms, is_plain, share)[track.vehicle[first]] for share in (0.95, 0.5))
    is_leap &= leap_ms > LEAP_FACTOR * fast_ms
    return _newer_than(track, runs, np.where(is_leap, SLOWEST_FACTOR * metres[after] / usual_ms, 0))


def sent_again(track: Track) -> Column:
    """Records that jump back to the exact position of an earlier one, after which the vehicle goes on as before."""
    metres, is_old = track.steps[0], np.zeros(len(track.lon), bool)
    for back in range(2, min(OLDEST_RECORDS + 1, len(is_old))):
        then = np.flatnonzero(track.lon[back:] == track.lon[:-back])
        is_same = (track.lat[then] == track.lat[then + back]) & (track.vehicle[then] == track.vehicle[then + back])
        is_old[then[is_same & (track.seconds(then, then + back) <= OLDEST_S)] + back] = True
    # A standing vehicle's fixes come back to the same digits too.
    first, last = runs_of(is_old & (metres > JITTER_M))
    is_aside = (last - first < MOST_IN_A_ROW) & _is_detour(track, first, last)
    is_old[:] = False
    for later in range(MOST_IN_A_ROW):
        is_old[np.minimum(first + later, last)[is_aside]] = True
    has_habit = track.tally(is_old) >= HABIT_SHARE * track.tally(slice(None))
    if len(theirs := np.flatnonzero(has_habit[track.vehicle] & ~is_old)):
        is_old[theirs] = _steps_back(track.take(theirs))
    return is_old


def _is_detour(track: Track, first: Column, last: Column) -> Column:
    """Whether the record after `last` continues from the one before `first`.

    True if the vehicle has no later record.
    """
    after = np.minimum(last + 1, len(track.lon) - 1)
    is_back = track.metres(first - 1, after) + JITTER_M < track.metres(last, after)
    return np.asarray((after == last) | (track.vehicle[after] != track.vehicle[last]) | is_back)


def _steps_back(track: Track) -> Column:
    """Single records that lie behind the one before, while the next lies ahead of it."""
    rows = np.flatnonzero(same_as_before(track.vehicle) & np.roll(same_as_before(track.vehicle), -1))
    back_m, on_m = track.metres(rows - 1, rows), track.metres(rows, rows + 1)
    past_m, earlier = track.metres(rows - 1, rows + 1), np.maximum(rows - 2, 0)
    is_behind = track.metres(earlier, rows) < np.maximum(track.metres(earlier, rows - 1), back_m)
    is_back = np.zeros(len(track.lon), bool)
    is_back[rows] = (back_m > JITTER_M) & is_behind & (on_m > np.maximum(back_m, past_m) + JITTER_M)
    return is_back
