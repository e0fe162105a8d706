"""Which of a vehicle's records are refused for what its other records show."""

import numpy as np

from stc_pipeline.traces.cleaning.jumps import plausible_fixes
from stc_pipeline.traces.cleaning.positions import stale_positions, without_fix
from stc_pipeline.traces.cleaning.track import Track
from stc_pipeline.traces.rows import Column, Reason, Rows, ranked

TIME_BITS = 38  # microseconds in the longest day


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
        values += [ties["doubt"]] if "doubt" in ties.columns else []
        order[tied] = order[tied][np.lexsort([*values, key[tied]])]

    reason = rows["reason"][order]
    valid = np.flatnonzero(reason == 0)
    twins = np.flatnonzero(np.diff(key[valid]) == 0)
    first, second = order[valid[twins]], order[valid[twins + 1]]
    is_copy = (rows["lon"][first] == rows["lon"][second]) & (rows["lat"][first] == rows["lat"][second])
    reason[valid[twins[is_copy] + 1]] = Reason.EXACT_REPEAT

    valid = np.flatnonzero(reason == 0)
    track = Track(*(rows[name][order[valid]] for name in Track._fields))
    # Before the jumps: the leap at the end of a false stop would cost the good fixes after it.
    if "doubt" in rows.columns and (doubt := rows["doubt"][order[valid]]).any():
        is_false = without_fix(track, doubt)
        reason[valid[is_false]] = Reason.NO_FIX
        valid, track = valid[~is_false], track.take(~is_false)
    if len(valid) and (is_false := stale_positions(track, max_speed_kmh / 3.6)).any():
        reason[valid[is_false]] = Reason.STALE_POSITION
        valid, track = valid[~is_false], track.take(~is_false)
    keep = plausible_fixes(track.vehicle, track.time_us, track.lon, track.lat, max_speed_kmh / 3.6)
    if len(dropped := valid[~keep]):
        kept_keys = key[valid[keep]]
        has_twin = kept_keys[np.searchsorted(kept_keys, key[dropped]) % len(kept_keys)] == key[dropped]
        reason[dropped] = np.where(has_twin, Reason.DUPLICATE, Reason.IMPOSSIBLE_JUMP)
    return order, reason
