"""Which of a vehicle's records are refused for what its other records show."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stc_pipeline.traces.cleaning import positions, stamps
from stc_pipeline.traces.cleaning.jumps import plausible_fixes
from stc_pipeline.traces.cleaning.track import Track, track_of
from stc_pipeline.traces.rows import Column, Reason, Rows, ranked

TIME_BITS = 38  # microseconds in the longest day


class Rule(NamedTuple):
    name: str
    reason: Reason
    finds: Callable[[Track], Column]


# Each rule sees what those above it have left. Jumps come last, since every other fault looks like one, and would cost
# the good fixes around it.
RULES = (
    Rule("flagged", Reason.NO_FIX, positions.flagged),
    Rule("left_listed", Reason.STALE_POSITION, positions.left_listed),
    Rule("polled_again", Reason.STALE_POSITION, positions.polled_again),
    Rule("stalled", Reason.STALE_POSITION, positions.stalled),
    Rule("sent_again", Reason.OLD_POSITION, positions.sent_again),
    Rule("backlog", Reason.LATE_STAMP, stamps.backlog),
)


def judge_records(rows: Rows, max_speed_kmh: float) -> tuple[Column, Column]:
    """The order by vehicle and time, and in that order each row's reason, with the false ones found."""
    key = rows["vehicle"].astype(np.uint64) << np.uint64(TIME_BITS)
    key |= (rows["time_us"] - rows["time_us"].min()).view(np.uint64)
    order = np.argsort(key, kind="stable")
    key = key[order]
    is_tie = key[1:] == key[:-1]
    if len(tied := np.flatnonzero(np.r_[is_tie, False] | np.r_[False, is_tie])):
        # By value first, so that which duplicate stays does not depend on the order of rows or files.
        ties = rows.take(order[tied])
        values = [ties[name] for name in ("row", "source", "heading", "speed", "lat", "lon")]
        values[2:2] = [ranked(column.fill_null(""))[1] for _, column in sorted(ties.texts.items())]
        values[2:2] = [ties[name] for name in ("clock_s", "error_m") if name in ties.columns]
        values += [ties["doubt"]] if "doubt" in ties.columns else []
        order[tied] = order[tied][np.lexsort([*values, key[tied]])]

    reason = rows["reason"][order]
    valid = np.flatnonzero(reason == 0)
    twins = np.flatnonzero(np.diff(key[valid]) == 0)
    first, second = order[valid[twins]], order[valid[twins + 1]]
    is_copy = (rows["lon"][first] == rows["lon"][second]) & (rows["lat"][first] == rows["lat"][second])
    reason[valid[twins[is_copy] + 1]] = Reason.EXACT_REPEAT

    valid = np.flatnonzero(reason == 0)
    track = track_of(rows, order[valid], max_speed_kmh)
    for rule in RULES:
        if len(valid) and (is_false := rule.finds(track)).any():
            reason[valid[is_false]] = rule.reason
            valid, track = valid[~is_false], track.take(~is_false)
    keep = plausible_fixes(track.vehicle, track.time_us, track.lon, track.lat, max_speed_kmh / 3.6)
    if len(dropped := valid[~keep]):
        kept_keys = key[valid[keep]]
        has_twin = kept_keys[np.searchsorted(kept_keys, key[dropped]) % len(kept_keys)] == key[dropped]
        reason[dropped] = np.where(has_twin, Reason.DUPLICATE, Reason.IMPOSSIBLE_JUMP)
    return order, reason
