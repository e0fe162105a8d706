"""What a vehicle's own records say about each of its waits. `parking` then judges them all together."""

import numpy as np
import polars as pl

from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.compiled import Array, non_allocating_kernel
from stc_pipeline.matching.moves import Fixes, Matches, Rules
from stc_pipeline.matching.parking import DRIVING_MS, SHORTEST_STOP_S, STOP_RADIUS_SIGMAS, find_stops
from stc_pipeline.network.graph import Roads

SHORTEST_WAIT_S = 30.0
# A passenger gets in or out within this time of the change that it causes.
NEAR_CHANGE_S = 45.0
# A trip's name may change while the bus is still this far from where it lays over.
NEAR_END_M = 300.0
# A value that changes at more than this share of the records is a reading, and marks no stop.
MOST_CHANGES = 0.25
# A wait is off the road beyond this many times the GPS noise, and the second figure over the root of its fixes more.
OFF_ROAD_SIGMAS, FEW_FIXES_SIGMAS = 1.2, 2.0
# Where the map or the tracker is off, the vehicle drives beside the line too. A wait must be this many times as far.
OVER_USUAL_ERROR = 2.5
# In a car park or a driveway, anything shorter may be slow driving.
YARD_WAIT_S = 60.0
# A vehicle turned back if, this far before and after a stop, it was in directions with this cosine between them.
AWAY_M, SAME_WAY = 150.0, 0.9


def find_waits(
    roads: Roads, records: pl.DataFrame, fixes: Fixes, matches: Matches, rules: Rules, parked_after_s: float
) -> pl.DataFrame:
    """As `find_stops`, with the columns id, x, y, is_last, is_off_road, trip_changes, value_changes and turns_back.

    A row with `first` after `last` is a wait within the step to `first`.
    """
    vehicle = np.repeat(np.arange(len(fixes.start) - 1), np.diff(fixes.start))
    metres, seconds = np.r_[0, np.hypot(np.diff(fixes.x), np.diff(fixes.y))], np.diff(fixes.time_s, prepend=0)
    metres[fixes.start[:-1]] = np.nan
    is_driven = (metres >= DRIVING_MS * seconds) & (
        metres > rules.noise_m * np.minimum(seconds, STOP_RADIUS_SIGMAS) / 2
    )
    waits = find_stops(fixes, matches, rules, min(SHORTEST_WAIT_S, parked_after_s))
    first, last = (waits[name].to_numpy().copy() for name in ("first", "last"))
    low, high = fixes.start[vehicle[first]], fixes.start[vehicle[first] + 1] - 1
    is_long = (waits["end_s"] - waits["start_s"]).to_numpy() >= SHORTEST_STOP_S
    trip, is_on_trip = _trip_changes(records, vehicle)
    value = _value_changes(records, vehicle, is_driven) & ~is_on_trip & ~np.roll(is_on_trip, 1)

    def is_within(changes: Array, begin: Array, end: Array) -> Array:
        before = np.r_[0, np.cumsum(changes)]
        return np.asarray(before[np.minimum(end + 1, high) + 1] > before[begin])

    clock_s = vehicle * 1e6 + fixes.time_s - fixes.time_s.min()
    near = (
        np.searchsorted(clock_s, clock_s[first] - NEAR_CHANGE_S),
        np.searchsorted(clock_s, clock_s[last] + NEAR_CHANGE_S),
    )
    near = near[0], np.maximum(near[1] - 1, last)
    around = _reach(fixes, first, low, -1, NEAR_END_M), _reach(fixes, last, high, 1, NEAR_END_M)
    is_near_end = is_long & is_within(trip & ~np.isnan(metres), *around)
    aside = _aside(roads, matches, vehicle, is_driven, rules.noise_m, waits)
    # A bus stop may be in a bay, and the dwell there is wanted.
    aside = aside.with_columns(pl.col("is_off_road") & (is_long | ~is_on_trip[first]))
    waits = waits.with_columns(
        *aside,
        id=vehicle[first],
        x=(fixes.x[first] + fixes.x[last]) / 2,
        y=(fixes.y[first] + fixes.y[last]) / 2,
        is_last=last == high,
        trip_changes=is_within(trip, first, last) | is_near_end,
        value_changes=is_within(value, *near),
        turns_back=_turns_back(fixes, first, last, low, high),
    )
    is_slow = ~is_driven & ~np.isnan(metres) & (metres < DRIVING_MS * seconds)
    # A bus calls at stops soon before and after it changes its trip, so there only the change's own step is judged.
    at_changes = (
        _slow_around(fixes, matches, clock_s, is_slow, changes & ~np.isnan(metres), reach_s).with_columns(
            **{sign: True}, x=np.nan
        )
        for sign, changes, reach_s in (("trip_changes", trip, 0.0), ("value_changes", value, NEAR_CHANGE_S))
    )
    return pl.concat([waits, *at_changes], how="diagonal_relaxed").fill_null(False).fill_null(0)


def join_waits(waits: pl.DataFrame, vehicle: Array, rules: Rules) -> tuple[pl.DataFrame, Array]:
    """What one vehicle stood through under several ids is one wait. Also returns each given wait's row among them.

    `vehicle` is a number for each id.
    """
    radius_m, seconds = STOP_RADIUS_SIGMAS * rules.noise_m, pl.col("end_s").max() - pl.col("start_s").min()
    rows = waits.with_row_index().with_columns(vehicle=vehicle[waits["id"].to_numpy()])
    rows = rows.sort(pl.col("x").is_nan(), "vehicle", "start_s", "index")
    silence_s = pl.col("start_s") - pl.col("end_s").cum_max().over("vehicle", pl.col("x").is_nan()).shift()
    goes_on = (pl.col("vehicle").diff() == 0) & ((pl.col("id").diff() != 0) | (silence_s < 0))
    goes_on &= (silence_s <= rules.max_gap_s) & (pl.col("x").diff() ** 2 + pl.col("y").diff() ** 2 <= radius_m**2)
    rows = rows.with_columns(wait=(~goes_on).fill_null(True).cum_sum() - 1)
    moved_m = ((pl.col("x").last() - pl.col("x").first()) ** 2 + (pl.col("y").last() - pl.col("y").first()) ** 2).sqrt()
    joined = rows.group_by("wait", maintain_order=True).agg(
        pl.col("segment", "start_s").first(),
        pl.col("end_s").max(),
        pl.col("is_last").sort_by("end_s").last(),
        pl.col("trip_changes", "value_changes", "turns_back", "is_certain").any(),
        pl.col("is_off_road").mean() >= 0.5,
        creep_ms=pl.max_horizontal(pl.col("creep_ms").median(), ((moved_m - radius_m / 2) / seconds).fill_nan(0)),
    )
    return joined, rows.sort("index")["wait"].to_numpy()


def _is_change(values: pl.Series, vehicle: Array) -> Array:
    is_change = values.ne_missing(values.shift()).to_numpy() & (np.diff(vehicle, prepend=-1) == 0)
    return np.asarray(is_change & (np.bincount(vehicle, is_change) < MOST_CHANGES * np.bincount(vehicle))[vehicle])


def _trip_changes(records: pl.DataFrame, vehicle: Array) -> tuple[Array, Array]:
    """By record: whether a journey begins or has ended there, and whether it is on one."""
    names = [name for name in ("trip_ref", "journey_start") if name in records.columns and records[name].count()]
    if "trip_ref" not in names:
        return np.zeros(len(vehicle), bool), np.zeros(len(vehicle), bool)
    is_named = records["trip_ref"].is_not_null().to_numpy()
    is_change = np.logical_or.reduce([_is_change(records[name], vehicle) for name in names])
    return is_change | (is_named & (np.diff(vehicle, prepend=-1) != 0)), is_named


def _value_changes(records: pl.DataFrame, vehicle: Array, is_driven: Array) -> Array:
    """By record: whether a kept value is new. One that a vehicle never drives with only says that it stands."""
    is_change = np.zeros(len(vehicle), bool)
    for values in records.select(pl.selectors.starts_with(KEPT)):
        rows = pl.DataFrame({"vehicle": vehicle, "value": values, "is_driven": is_driven})
        spell, value = pl.struct("vehicle", "value").rle_id(), pl.col("value")
        drives = (pl.col("is_driven") & (value == value.shift())).any().over("vehicle", "value")
        is_at_end = (pl.col("spell") == pl.col("spell").min().over("vehicle")) | (
            pl.col("spell") == pl.col("spell").max().over("vehicle")
        )
        rows = rows.with_columns(spell=spell).select(pl.when(drives | is_at_end).then(value).forward_fill())
        is_change |= _is_change(rows.to_series(), vehicle)
    return is_change


def _slow_around(
    fixes: Fixes, matches: Matches, clock_s: Array, is_slow: Array, changes: Array, reach_s: float
) -> pl.DataFrame:
    """The slow driving near each change. Records may be too far apart to show the vehicle standing."""
    row = np.flatnonzero(changes)
    middle_s = (clock_s[row - 1] + clock_s[row]) / 2
    first = np.searchsorted(clock_s, middle_s - reach_s)
    last = np.searchsorted(clock_s, middle_s + reach_s, "right") - 1
    # From the start of the first slow step to the end of the last, as far as those records are near the change.
    slow = np.r_[-1, np.flatnonzero(is_slow), len(is_slow) + 1]
    earliest, latest = slow[np.searchsorted(slow, first)], slow[np.searchsorted(slow, last + 1, "right") - 1]
    is_found = earliest <= latest
    first, last = np.maximum(first, earliest - 1)[is_found], np.minimum(last, latest)[is_found]
    start, end = np.minimum(first, last), np.maximum(first, last)
    times = {"start_s": fixes.time_s[start], "end_s": fixes.time_s[end]}
    return pl.DataFrame({"first": first, "last": last, "segment": matches.segment[end].clip(0), **times})


def _aside(
    roads: Roads, matches: Matches, vehicle: Array, is_driven: Array, noise_m: float, waits: pl.DataFrame
) -> pl.DataFrame:
    """Which waits lie off the road, and their `first` and `last` records with the way in and out."""
    first, last, segment = (waits[name].to_numpy() for name in ("first", "last", "segment"))
    is_matched = matches.segment >= 0
    error_m = np.where(is_matched, matches.error_m - roads.aside_m[matches.segment], 0)
    driven = pl.DataFrame({"vehicle": vehicle, "error_m": error_m, "is_in": is_driven & is_matched})
    usual_m = driven.select(pl.col("error_m").filter("is_in").median().over("vehicle").fill_null(0)).to_series()
    least_m = np.maximum(OFF_ROAD_SIGMAS * noise_m, OVER_USUAL_ERROR * usual_m.to_numpy())
    total_m, n_fixes = (
        sums[last + 1] - sums[first] for sums in (np.r_[0, np.cumsum(v)] for v in (error_m, is_matched))
    )
    is_off = total_m / n_fixes > least_m[first] + FEW_FIXES_SIGMAS * noise_m / np.sqrt(n_fixes)
    is_off |= roads.is_yard[segment] & (waits["end_s"] - waits["start_s"] >= YARD_WAIT_S).to_numpy()
    is_aside = ~is_matched | roads.is_yard[matches.segment] | (error_m > least_m)
    # Each spell of such records, within one vehicle, has a number.
    spell = np.cumsum(~is_aside | ~np.roll(is_aside, 1) | (np.diff(vehicle, prepend=-1) != 0))
    begin, end = np.searchsorted(spell, spell[first]), np.searchsorted(spell, spell[last], "right") - 1
    return pl.DataFrame(
        {"first": np.where(is_off, begin, first), "last": np.where(is_off, end, last), "is_off_road": is_off}
    )


def _turns_back(fixes: Fixes, first: Array, last: Array, low: Array, high: Array) -> Array:
    """Without trips' names, a terminus shows as a stop after which vehicles drive back the way that they came."""
    before, after = _reach(fixes, first, low, -1, AWAY_M) - 1, _reach(fixes, last, high, 1, AWAY_M) + 1
    is_seen, at = (before >= low) & (after <= high), fixes.x + 1j * fixes.y
    before, after = np.maximum(before, low), np.minimum(after, high)
    came, went = at[before] - at[first], at[after] - at[first]
    # Not one that queued its way up to the turn.
    is_brisk = np.abs(came) > DRIVING_MS / 2 * (fixes.time_s[first] - fixes.time_s[before])
    is_brisk &= np.abs(went) > DRIVING_MS / 2 * (fixes.time_s[after] - fixes.time_s[last])
    return np.asarray(is_seen & is_brisk & ((came * went.conj()).real > SAME_WAY * np.abs(came * went)))


def _reach(fixes: Fixes, rows: Array, limits: Array, way: int, metres: float) -> Array:
    """For each row, the furthest one towards its limit up to which all lie within this distance of it."""
    found = rows.copy()
    _walk(fixes.x, fixes.y, found, limits, way, metres)
    return found


@non_allocating_kernel
def _walk(x: Array, y: Array, rows: Array, limits: Array, way: int, metres: float) -> None:
    for number in range(len(rows)):
        row = at = rows[number]
        while at != limits[number] and (x[at + way] - x[row]) ** 2 + (y[at + way] - y[row]) ** 2 <= metres**2:
            at += way
        rows[number] = at
