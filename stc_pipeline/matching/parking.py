"""The one rule for a wait that is the vehicle's own, and no traffic."""

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US
from stc_pipeline.core.compiled import Array, non_allocating_kernel
from stc_pipeline.matching.moves import Fixes, Matches, Rules, rules_for
from stc_pipeline.network.graph import Graph

# Stops shorter than parking still show that another vehicle was held up; a red light alone is shorter than this.
SHORTEST_STOP_S = 90.0
STOP_RADIUS_SIGMAS = 4
DRIVING_MS = 4.0
# A wait this long is parking, unless the road was blocked.
ENDLESS_S = 3600
# A queue is released within this time. A road was in use if vehicles drove it in this many minutes of the hour before.
RELEASE_S, IN_USE_MINUTES = 300, 3
# For every ten vehicles that a blocked road holds, one may seem to get through: its route was guessed wrongly.
STRAY_SHARE = 0.1
# Queues seldom stand this long, so one other vehicle standing nearby is more likely a coincidence.
LONG_FOR_A_JAM_S = 600
CREEPING_MS = 0.15
FLOWING_SHARE_OF_LIMIT = 0.4
NO_PARKING_LIMIT_MS = 80 / 3.6
# Two peaks of gridlock cover fewer hours than this; a depot or a station's rank is manned all day.
RANK_ALL_DAY_HOURS = 12
RANK_PASSED_HOURS = 4
# Others pass a wait if they do so in this share of its minutes, however many vehicles wait along with it.
PASSED_SHARE = 0.5
REASONS = ("trip_change", "value_change", "off_road", "long", "passed", "rank", "turned_back", "alone")
TIME_BITS = 36
STOP_COLUMNS = ("first", "last", "segment", "start_s", "end_s", "creep_ms", "silence_s")


def find_stops(fixes: Fixes, matches: Matches, rules: Rules, parked_after_s: float) -> pl.DataFrame:
    """Spells in which a vehicle stayed in one spot, with their first and last rows."""
    rows = np.flatnonzero(matches.segment >= 0)
    stops = np.empty((len(rows) // 2 + 1, len(STOP_COLUMNS)))
    radius_m, shortest_s = STOP_RADIUS_SIGMAS * rules.noise_m, min(SHORTEST_STOP_S, parked_after_s)
    count = _stops(fixes, matches, rows, np.searchsorted(rows, fixes.start), radius_m, shortest_s, stops)
    frame = pl.DataFrame({name: stops[:count, at].copy() for at, name in enumerate(STOP_COLUMNS)})
    period_s = fixes.period_s[np.searchsorted(fixes.start, frame["first"].to_numpy(), "right") - 1]
    gap_s = pl.Series([rules_for(rules, period).max_gap_s for period in period_s], dtype=pl.Float64)
    # A tracker that was switched off was certainly parked.
    frame = frame.with_columns(is_certain=pl.col("silence_s") > gap_s)
    return frame.cast({"first": pl.Int64, "last": pl.Int64, "segment": pl.Int64})


@non_allocating_kernel
def _stops(
    fixes: Fixes, matches: Matches, rows: Array, starts: Array, radius_m: float, shortest_s: float, out: Array
) -> int:
    count = 0
    for vehicle in range(len(starts) - 1):
        begin = starts[vehicle]
        while begin < starts[vehicle + 1]:
            x, y, end = fixes.x[rows[begin]], fixes.y[rows[begin]], begin + 1
            for at in range(begin + 1, starts[vehicle + 1]):
                row = rows[at]
                if fixes.speed_ms[rows[begin]] > DRIVING_MS or fixes.speed_ms[row] > DRIVING_MS:
                    break
                east, north = fixes.x[row] - x, fixes.y[row] - y
                if east**2 + north**2 <= radius_m**2:
                    end = at + 1
                    x, y = x + east / (end - begin), y + north / (end - begin)
                elif at > end or end - begin < 2 or east**2 + north**2 > (3 * radius_m) ** 2:
                    break  # One fix that drifts a little further does not end a stop.
            start_s, end_s = fixes.time_s[rows[begin]], fixes.time_s[rows[end - 1]]
            # An id that is soon replaced may hold only a little of a long wait.
            if end_s - start_s >= shortest_s or (
                end - begin == starts[vehicle + 1] - starts[vehicle] and end_s > start_s
            ):
                # Progress in the middle of the spell only: its ends include arriving and leaving.
                early, late = rows[begin + (end - begin) // 5], rows[end - 1 - (end - begin) // 5]
                driven = silence = 0.0
                for row in range(rows[begin] + 1, rows[end - 1] + 1):
                    silence = max(silence, fixes.time_s[row] - fixes.time_s[row - 1])
                    if early < row <= late and matches.previous[row] >= 0:
                        driven += matches.step_m[row]
                stop = out[count]
                stop[0], stop[1], stop[2] = rows[begin], rows[end - 1], matches.segment[rows[(begin + end) // 2]]
                stop[3], stop[4], stop[6] = start_s, end_s, silence
                stop[5] = max(driven - radius_m / 2, 0.0) / (fixes.time_s[late] - fixes.time_s[early])
                count += 1
            begin = end
    return count


def _keys(place: Array, time: Array) -> Array:
    return np.asarray((place.astype(np.int64) << TIME_BITS) + time.astype(np.int64))


def flowing_minutes(graph: Graph, passes: pl.DataFrame) -> Array:
    """Sorted keys of the segments and minutes in which a vehicle drove the whole segment freely."""
    segment, entered, left = (passes[name].to_numpy() for name in ("segment", "entered_us", "left_us"))
    metres = passes["distance_m"].to_numpy()
    flowing = (metres >= 0.95 * graph.length_m[segment]) & (
        metres * US >= FLOWING_SHARE_OF_LIMIT * graph.limit_ms[segment] * (left - entered)
    )
    return distinct(_keys(segment[flowing], (entered + left)[flowing] // (120 * US)))


def distinct(keys: Array) -> Array:
    keys = np.sort(keys)
    return np.asarray(keys[np.diff(keys, prepend=keys[:1] - 1) != 0])


def own_reasons(graph: Graph, waits: pl.DataFrame, flowing: Array, parked_after_s: float) -> Array:
    """For each of a whole day's waits, its position in REASONS, or -1 if it is traffic. See docs/matching.md."""
    segment, start_s, end_s = (waits[name].to_numpy() for name in ("segment", "start_s", "end_s"))
    trip_changes, value_changes, is_off_road, turns_back, was_silent, is_last = (
        waits[name].to_numpy() if name in waits.columns else np.zeros(len(waits), bool)
        for name in ("trip_changes", "value_changes", "is_off_road", "turns_back", "is_certain", "is_last")
    )
    seconds = end_s - start_s
    is_stop, is_long = seconds >= min(SHORTEST_STOP_S, parked_after_s), seconds >= parked_after_s
    before, after = (np.searchsorted(flowing, _keys(segment, minute)) for minute in (start_s // 60 + 1, end_s // 60))
    passed = np.maximum(after - before, 0)
    is_standing = is_stop & ~(trip_changes | value_changes | is_off_road)
    is_blocked = _blocked(graph, segment, start_s, end_s, is_standing & ~turns_back, is_last, passed, flowing)
    is_endless = is_long & (((seconds >= ENDLESS_S) & ~is_blocked) | was_silent)
    # A queue for a turn is passed too, but it creeps, or soon moves on.
    is_creeping = waits["creep_ms"].to_numpy() >= CREEPING_MS
    is_overtaken = is_long & (seconds >= LONG_FOR_A_JAM_S) & ~is_creeping & (passed >= PASSED_SHARE * seconds / 60)

    # One vehicle that got through proves little: it had another lane, or its route was guessed wrongly.
    # So the fleet votes, and a vehicle that was itself outvoted is no witness to a jam.
    is_witness = is_standing & ~(is_endless | is_overtaken)
    for _ in range(2):
        held = _others_held(graph, segment, start_s, end_s, is_witness)
        is_witness = is_witness & (passed <= held)

    may_be_parked = is_long & ~(is_witness & (graph.limit_ms[segment] >= NO_PARKING_LIMIT_MS))
    is_rank = _ranks(len(graph.tail), segment[is_long], start_s[is_long], passed[is_long] > 0)[segment]
    signs = {
        "trip_change": trip_changes,
        "value_change": value_changes,
        "off_road": is_off_road,
        "long": is_endless,
        "passed": is_overtaken | (may_be_parked & np.where(is_creeping, passed > held + 1, ~is_witness)),
        "rank": may_be_parked & is_rank,
        "turned_back": may_be_parked & turns_back & ~is_creeping,
        "alone": may_be_parked & ~is_creeping & (held <= (seconds >= LONG_FOR_A_JAM_S)),
    }
    return np.select([signs[reason] for reason in REASONS], range(len(REASONS)), -1)


def _blocked(
    graph: Graph,
    segment: Array,
    start_s: Array,
    end_s: Array,
    is_standing: Array,
    is_last: Array,
    passed: Array,
    flowing: Array,
) -> Array:
    """Which waits are in a standstill that nobody passes.

    Nobody passes a depot in a quiet street either. So two of three signs are needed as well: nobody may park on such a
    road, it was in use until the first of them stopped, and they drive on together.
    """
    held = _others_held(graph, segment, start_s, end_s, is_standing)
    # Records that end together do not show a queue's release, unless vehicles were still joining it.
    is_released = is_standing & ~(is_last & (end_s - start_s >= ENDLESS_S))
    n_released = _others_held(graph, segment, end_s - RELEASE_S / 2, end_s + RELEASE_S / 2, is_released)
    # The first of them is the earliest wait on the segment that had not ended when this one began.
    begun = np.sort(_keys(segment, start_s))
    latest_end = np.maximum.accumulate(_keys(segment, end_s)[np.argsort(_keys(segment, start_s))])
    since = (begun[np.searchsorted(latest_end, _keys(segment, start_s))] - _keys(segment, 0 * start_s)) // 60
    before, until = (np.searchsorted(flowing, _keys(segment, minute)) for minute in (since - 60, since + 1))
    signs = (graph.limit_ms[segment] >= NO_PARKING_LIMIT_MS, until - before >= IN_USE_MINUTES, n_released >= 2)
    return np.asarray(is_standing & (held > 0) & (passed <= STRAY_SHARE * held) & (np.sum(signs, axis=0) >= 2))


def _ranks(n_segments: int, segment: Array, start_s: Array, was_passed: Array) -> Array:
    """By segment. A rank looks like a queue whenever no probe drives past, but it fills again hour after hour."""
    hours = np.bincount(distinct(_keys(segment, start_s // 3600)) >> TIME_BITS, minlength=n_segments)
    mostly_passed = 2 * np.bincount(segment, was_passed, n_segments) >= np.bincount(segment, minlength=n_segments)
    return np.asarray((hours >= RANK_ALL_DAY_HOURS) | (mostly_passed & (hours >= RANK_PASSED_HOURS)))


def _others_held(graph: Graph, segment: Array, start_s: Array, end_s: Array, is_witness: Array) -> Array:
    """For each stop, the other stops during it on its segment or on one just before or after."""

    def overlapping(theirs: Array, mine: Array) -> Array:
        begun, ended = (np.sort(_keys(theirs, time)[is_witness]) for time in (start_s, end_s))
        return np.asarray(
            np.searchsorted(begun, _keys(mine, end_s)) - np.searchsorted(ended, _keys(mine, start_s), "right")
        )

    tail, head = graph.tail[segment], graph.head[segment]
    here = overlapping(segment, segment) - is_witness
    # The other side of the street both ends at this segment's start and starts at its end; a ring is its own neighbour.
    around = overlapping(head, tail) + overlapping(tail, head) - 2 * overlapping(segment, graph.twin[segment])
    return np.asarray(here + np.where(tail == head, 0, around))
