"""Standing between two trips. It is never a jam, however many vehicles do it together."""

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array, int64, leaf
from stc_pipeline.matching.moves import Fixes
from stc_pipeline.matching.parking import STOP_RADIUS_SIGMAS

SHORTEST_S = 30.0
# A trip's name may change while the bus is still this far from where it waits.
NEAR_END_M = 300.0
# A step from one trip to the next that is slower than this had a wait in it.
SLOW_MS = 2.0
# A vehicle turned back if, this far before and after a stop, it was in directions with this cosine between them.
AWAY_M, SAME_WAY = 150.0, 0.9


def find_layovers(fixes: Fixes, trip: pl.Series, stops: pl.DataFrame, noise_m: float) -> tuple[Array, pl.DataFrame]:
    """By record, whether it stands at a change of trip; and `stops`, with what their surroundings say."""
    n = len(fixes.x)
    is_change, laying_over = np.zeros((2, n), bool)
    if trip.count():
        is_change[1:] = trip.ne_missing(trip.shift()).to_numpy()[1:]
        is_change[fixes.start[:-1]] = False
        # A name that changes at most records is no trip's.
        is_change &= 4 * is_change.sum() < n
        is_named = trip.is_not_null().to_numpy()
        is_change[fixes.start[:-1]] = is_named[fixes.start[:-1]]
    first, last = stops["first"].to_numpy(), stops["last"].to_numpy()
    at_end, turns_back = np.zeros((2, len(first)), bool)
    _mark(fixes, is_change, STOP_RADIUS_SIGMAS * noise_m, first.copy(), last.copy(), laying_over, at_end, turns_back)
    return laying_over, stops.with_columns(is_certain=pl.col("is_certain") | at_end, turns_back=turns_back)


@leaf
def _reach(fixes: Fixes, row: int, limit: int, way: int, metres: float) -> int:
    """The furthest row towards `limit` up to which all lie within this distance of `row`."""
    at = row
    while (
        at != limit and (fixes.x[at + way] - fixes.x[row]) ** 2 + (fixes.y[at + way] - fixes.y[row]) ** 2 <= metres**2
    ):
        at += way
    return at


@leaf
def _mark(
    fixes: Fixes,
    is_change: Array,
    radius_m: float,
    first: Array,
    last: Array,
    laying_over: Array,
    at_end: Array,
    turns_back: Array,
) -> None:
    stop = 0
    for vehicle in range(len(fixes.start) - 1):
        low, high = fixes.start[vehicle], fixes.start[vehicle + 1] - 1
        back, on = int64(-1), int64(1)
        for row in range(low, high + 1):
            for side in range(max(row - 1, low), row + 1 if is_change[row] else 0):
                begin, end = _reach(fixes, side, low, back, radius_m), _reach(fixes, side, high, on, radius_m)
                if fixes.time_s[end] - fixes.time_s[begin] >= SHORTEST_S:
                    laying_over[begin : end + 1] = True
                metres = np.hypot(fixes.x[row] - fixes.x[side], fixes.y[row] - fixes.y[side])
                if metres < SLOW_MS * (fixes.time_s[row] - fixes.time_s[side] - SHORTEST_S):
                    laying_over[row] = True
        while stop < len(first) and first[stop] <= high:
            begin, end = (
                _reach(fixes, first[stop], low, back, NEAR_END_M),
                _reach(fixes, last[stop], high, on, NEAR_END_M),
            )
            for row in range(begin, min(end + 2, high + 1)):
                at_end[stop] |= is_change[row] and row > low
            before, after = (
                _reach(fixes, first[stop], low, back, AWAY_M) - 1,
                _reach(fixes, last[stop], high, on, AWAY_M) + 1,
            )
            if before >= low and after <= high:
                x, y = fixes.x[first[stop]], fixes.y[first[stop]]
                came, went = (
                    complex(fixes.x[before] - x, fixes.y[before] - y),
                    complex(fixes.x[after] - x, fixes.y[after] - y),
                )
                turns_back[stop] = (came * went.conjugate()).real > SAME_WAY * abs(came) * abs(went)
                # Not one that queued its way up to the turn.
                turns_back[stop] &= abs(came) > SLOW_MS * (fixes.time_s[first[stop]] - fixes.time_s[before])
                turns_back[stop] &= abs(went) > SLOW_MS * (fixes.time_s[after] - fixes.time_s[last[stop]])
            stop += 1
