"""Tell a parked vehicle from a jammed one, by what the rest of the fleet did on the same road."""

import numpy as np
import polars as pl

from stc_pipeline.clock import US
from stc_pipeline.compiled import Array, leaf
from stc_pipeline.matching.moves import Fixes, Matches
from stc_pipeline.network.graph import Graph

# Stops shorter than parking still show that another vehicle was held up.
SHORTEST_STOP_S = 90.0
STOP_RADIUS_SIGMAS = 4
ALWAYS_PARKED_S = 3600
CREEPING_MS = 0.15
FLOWING_SHARE_OF_LIMIT = 0.4
NO_PARKING_LIMIT_MS = 80 / 3.6
RANK_MIN_STOPS = 3
RANK_MIN_HOURS = 8
MINUTE_BITS = 32
STOP_COLUMNS = ("first", "last", "segment", "start_s", "end_s", "creep_ms")


def find_stops(fixes: Fixes, matches: Matches, noise_m: float, parked_after_s: float) -> pl.DataFrame:
    """Spells in which a vehicle stayed in one spot, with their first and last rows."""
    rows = np.flatnonzero(matches.segment >= 0)
    stops = np.empty((len(rows) // 2 + 1, len(STOP_COLUMNS)))
    count = _stops(fixes, matches, rows, STOP_RADIUS_SIGMAS * noise_m, min(SHORTEST_STOP_S, parked_after_s), stops)
    frame = pl.DataFrame({name: stops[:count, at].copy() for at, name in enumerate(STOP_COLUMNS)})
    return frame.cast({"first": pl.Int64, "last": pl.Int64, "segment": pl.Int64})


@leaf
def _stops(fixes: Fixes, matches: Matches, rows: Array, radius_m: float, shortest_s: float, out: Array) -> int:
    count, begin = 0, 0
    while begin < len(rows):
        x, y, end = fixes.x[rows[begin]], fixes.y[rows[begin]], begin + 1
        while end < len(rows) and matches.previous[rows[end]] >= 0:
            east, north = fixes.x[rows[end]] - x, fixes.y[rows[end]] - y
            if east**2 + north**2 > radius_m**2:
                break
            end += 1
            x, y = x + east / (end - begin), y + north / (end - begin)
        start_s, end_s = fixes.time_s[rows[begin]], fixes.time_s[rows[end - 1]]
        if end_s - start_s >= shortest_s:
            # Progress in the middle of the spell only: its ends include arriving and leaving.
            early, late = rows[begin + (end - begin) // 5], rows[end - 1 - (end - begin) // 5]
            driven = 0.0
            for row in range(early + 1, late + 1):
                driven += matches.step_m[row] if matches.previous[row] >= 0 else 0.0
            stop = out[count]
            stop[0], stop[1], stop[2] = rows[begin], rows[end - 1], matches.segment[rows[(begin + end) // 2]]
            stop[3], stop[4] = start_s, end_s
            stop[5] = max(driven - radius_m / 2, 0.0) / (fixes.time_s[late] - fixes.time_s[early])
            count += 1
        begin = end
    return count


def _keys(segment: Array, minute: Array) -> Array:
    return np.asarray((segment.astype(np.int64) << MINUTE_BITS) + minute.astype(np.int64))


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
    return keys[np.diff(keys, prepend=keys[:1] - 1) != 0]


def _count(keys: Array, segment: Array, first: Array, last: Array) -> Array:
    found = np.searchsorted(keys, _keys(segment, last), "right") - np.searchsorted(keys, _keys(segment, first))
    return np.asarray(np.maximum(found, 0))


def parked_stops(graph: Graph, stops: pl.DataFrame, flowing: Array, parked_after_s: float) -> Array:
    """Which of a whole day's stops are parking. docs/matching.md gives the rules in words."""
    segment, start_s, end_s = (stops[name].to_numpy() for name in ("segment", "start_s", "end_s"))
    first, last = (start_s // 60).astype(np.int64), (end_s // 60).astype(np.int64)
    is_long = end_s - start_s >= parked_after_s
    is_certain = (_count(flowing, segment, first + 1, last - 1) > 0) | (end_s - start_s >= ALWAYS_PARKED_S)

    # A rank looks like a queue whenever no probe drives past, but it keeps filling while traffic flows.
    n_segments = len(graph.tail)
    n_long = np.bincount(segment, is_long, n_segments)
    hours = np.bincount(distinct(_keys(segment, first // 60)[is_long]) >> MINUTE_BITS, minlength=n_segments)
    mostly_parking = 2 * np.bincount(segment, is_long & is_certain, n_segments) >= n_long
    is_rank = (n_long >= RANK_MIN_STOPS) & (mostly_parking | (hours >= RANK_MIN_HOURS))

    is_queue = _held_with_others(graph, segment, first, last, ~(is_long & is_certain))
    is_creeping = stops["creep_ms"].to_numpy() >= CREEPING_MS
    is_jam = (graph.limit_ms[segment] >= NO_PARKING_LIMIT_MS) | (~is_rank[segment] & (is_queue | is_creeping))
    return np.asarray(is_long & (is_certain | ~is_jam))


def _held_with_others(graph: Graph, segment: Array, first: Array, last: Array, may_be_held: Array) -> Array:
    """Whether, for half a stop or more, other vehicles stood on its segment or the one before or after."""
    minutes = last - first + 1
    counted = minutes * may_be_held
    owner = np.repeat(np.arange(len(segment)), counted)
    minute = first[owner] + np.arange(len(owner)) - (np.cumsum(counted) - counted)[owner]
    on = segment[owner]
    here = _count(np.sort(_keys(on, minute)), segment, first, last) - counted
    behind = _count(np.sort(_keys(graph.head[on], minute)), graph.tail[segment], first, last)
    ahead = _count(np.sort(_keys(graph.tail[on], minute)), graph.head[segment], first, last)
    # The other side of the street both ends at this segment's start and starts at its end.
    opposite = _count(np.sort(_keys(on, minute)), graph.twin[segment], first, last)
    return np.asarray(2 * (here + behind + ahead - 2 * opposite) >= minutes)
