"""Positions that are not where the vehicle was at the record's time, though each looks like a stop."""

import numpy as np

from stc_pipeline.core.clock import US
from stc_pipeline.traces.cleaning.track import JITTER_M, Track, runs_of, same_as_before
from stc_pipeline.traces.rows import VOID, Column

# A stalled position ends in a leap: faster than this, and this many times the vehicle's own fast steps.
LEAP_MS, LEAP_FACTOR = 10.0, 1.4
# The drive that a leap makes up for is taken to have lasted at most this many times as long as at the usual speed.
SLOWEST_FACTOR = 3.0
# Polling shows as short runs of repeats between this share of a vehicle's moves, and at least so many.
POLLED_SHARE, FEWEST_RUNS = 0.15, 3
LONGEST_UPDATE_S = 330.0
# The steps beside a real stop are partly spent in it. Those beside a poll's repeats are as long as this of the rest.
FULL_STEP = 0.85
DRIVING_KMH = 10.0


def without_fix(track: Track, doubt: Column) -> Column:
    """Flagged records. A flag that is set through most of a vehicle's driving is one that it does not keep up."""
    metres, _ = track.steps()
    is_flagged, is_moving = doubt > 0, metres > JITTER_M
    # Judged on steps wholly within flagged spells, so that a fix regained far away does not count.
    within = is_flagged & np.roll(is_flagged, 1) & is_moving
    is_meant = (2 * track.tally(within) <= track.tally(is_moving))[track.vehicle]
    spell = np.cumsum(~same_as_before(track.vehicle, is_flagged))
    first = np.flatnonzero(np.diff(spell, prepend=0))[spell - 1]
    has_travelled = np.bincount(spell, track.metres(first, slice(None)) > JITTER_M)[spell] > 0
    is_held = ~has_travelled & ((np.bincount(spell)[spell] > 1) | ~is_moving)
    return np.asarray(is_flagged & is_meant & ((doubt == VOID) | is_held))


def stale_positions(track: Track, max_speed_ms: float) -> Column:
    """Exact repeats of a position that the vehicle had already left. Those of a real stop stay."""
    is_repeat = same_as_before(track.vehicle, track.lon, track.lat)
    if not is_repeat.any():
        return is_repeat
    first, last = runs_of(is_repeat)
    vehicle, (metres, seconds) = track.vehicle[first], track.steps()
    after = np.minimum(last + 1, len(metres) - 1)
    has_after = (after > last) & (track.vehicle[after] == vehicle)
    # For how long before each run's end its position was old.
    old_s = np.maximum(_polled(track, is_repeat, first, after, has_after, metres), 0)
    old_s = np.maximum(old_s, has_after * _stalled(track, is_repeat, first, after, metres, seconds, max_speed_ms))
    # A feed goes on listing a vehicle that has fallen silent, at its last place and speed.
    old_s[~has_after & (track.speed[last] > DRIVING_KMH)] = np.inf
    end_us = track.time_us[np.where(has_after, after, last)]
    run = np.repeat(np.arange(len(first)), last - first + 1)
    is_repeat[is_repeat] = (end_us[run] - track.time_us[is_repeat]) / US < old_s[run]
    return is_repeat


def _polled(track: Track, is_repeat: Column, first: Column, after: Column, has_after: Column, metres: Column) -> Column:
    """By run: its vehicle's time between updates, if a poller asks more often than that; else 0."""
    span_s, is_move = np.zeros(len(metres)), metres > 0
    span_s[after[has_after]] = track.seconds(first - 1, after)[has_after]
    ends_run = (span_s > 0) & (span_s <= LONGEST_UPDATE_S)
    n_runs, n_moves = track.tally(ends_run), track.tally(is_move)
    is_polled = (n_runs >= FEWEST_RUNS) & (n_runs >= POLLED_SHARE * n_moves)
    if not is_polled.any():
        return np.zeros(len(first))
    usual_s = track.quantile(span_s, ends_run, 0.5)
    poll_s = track.quantile(np.r_[0, track.seconds(slice(-1), slice(1, None))], is_repeat, 0.5)
    # Moves without a repeat between them mean an update at least every second poll, and so runs of one repeat.
    is_single = ends_run & (span_s < 2.5 * poll_s[track.vehicle])
    resumed_m, plain_m = (track.quantile(metres, rows, 0.5) for rows in (ends_run, is_move & (span_s == 0)))
    is_polled &= (n_runs >= 0.8 * n_moves) | (
        (resumed_m >= FULL_STEP * plain_m) & (track.tally(is_single) >= 0.7 * n_runs)
    )
    # Updates come by a clock, so their spans differ by a poll at most. Those of real stops vary freely.
    is_regular = ends_run & (np.abs(span_s - usual_s[track.vehicle]) <= 1.2 * poll_s[track.vehicle])
    is_polled &= track.tally(is_regular) >= 0.6 * n_runs
    return np.asarray(np.where(is_polled, usual_s + poll_s / 2, 0)[track.vehicle[first]])


def _stalled(
    track: Track, is_repeat: Column, first: Column, after: Column, metres: Column, seconds: Column, max_speed_ms: float
) -> Column:
    """By run: the time that the leap at its end must have taken, or 0 if it ends in an ordinary step."""
    speed_ms = metres / np.maximum(seconds, 1)
    leap_ms = (metres[after] - JITTER_M) / np.maximum(seconds[after], 1)
    beyond = np.minimum(after + 1, len(metres) - 1)
    # A wild fix looks like a leap, but the next one is back.
    has_left = (track.vehicle[beyond] != track.vehicle[after]) | (track.metres(first, beyond) > 0.7 * metres[after])
    is_leap = (leap_ms > LEAP_MS) & has_left & (metres[after] <= max_speed_ms * track.seconds(first - 1, after))
    is_leap &= ~(leap_ms <= LEAP_FACTOR * np.where(beyond > after, speed_ms[beyond], 0))
    if not is_leap.any():
        return np.zeros(len(first))
    vehicle = track.vehicle[first]
    is_plain = (speed_ms > 1) & ~np.roll(is_repeat, 1) & (track.tally(first[is_leap]) > 0)[track.vehicle]
    fast_ms, usual_ms = (track.quantile(speed_ms, is_plain, share)[vehicle] for share in (0.95, 0.5))
    return np.where(is_leap & (leap_ms > LEAP_FACTOR * fast_ms), SLOWEST_FACTOR * metres[after] / usual_ms, 0)
