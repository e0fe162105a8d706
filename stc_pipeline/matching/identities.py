"""Which ids are one vehicle: an id may be replaced on the way, or two feeds may carry the same vehicle.

Places and velocities are complex numbers here, of metres east and north.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy

from stc_pipeline.core.compiled import Array
from stc_pipeline.core.components import components
from stc_pipeline.core.ragged import spread
from stc_pipeline.matching.moves import Fixes, Rules

# What to count as a vehicle in rows of matched_points or traversals. Those of release 0.3.0 have only the second.
ONE_VEHICLE = pl.coalesce("^first_vehicle_id$", "vehicle_id")
MOVING_MS = 2.0
# Two fixes of one place lie within this many times the GPS noise of each other.
SAME_PLACE_SIGMAS = 3
# A new id comes within this many of the old one's periods, and this many ids nearby are tried.
HANDOVER_PERIODS, SHORTEST_PERIOD_S, N_TRIED = 1.5, 15.0, 4
# In ranking them, a second early or late counts as this many metres.
TYPICAL_MS = 10.0
# One cab may come home as another sets out. Ids rotate if this many follow each other, or this share of all do.
FEWEST_IN_CHAIN, ROTATING_SHARE = 3, 0.25
# Vehicles are compared only if they often drive this near each other, in one square at a whole minute.
SIGHTING_S, SQUARE_M, NEAR_M, SIGHTED_SHARE, N_SAMPLED = 60, 500.0, 200.0, 0.25, 32
# One vehicle's two tracks agree over this share of the distance, which must be at least this long.
TOGETHER_SHARE, LEAST_TOGETHER_M = 0.9, 1000.0
# Two feeds' clocks may differ. A vehicle that follows another looks the same at first, but parts from it in time.
LAG_S_PER_KM, LONGEST_LAG_S = 1.0, 10.0
# Further apart than any two times of a day, so that one sorted array holds every vehicle's clock.
VEHICLE_S = 1e6


class Identities(NamedTuple):
    vehicle: Array
    """By id: the number of the first id of its vehicle."""
    duplicates: Array
    """The numbers of the records that repeat a drive which another id has too."""


def describe_ids(fixes: Fixes) -> pl.DataFrame:
    """For each id, its first and last fixes with its velocity at them, and its mean period and speed."""
    first, last, at = fixes.start[:-1], fixes.start[1:] - 1, np.c_[fixes.x, fixes.y]
    seconds = np.where(last > first, fixes.time_s[last] - fixes.time_s[first], np.nan)
    columns = {"period_s": seconds / (last - first), "mean_ms": np.hypot(*(at[last] - at[first]).T) / seconds}
    # Over a second or two, noise hides the velocity.
    n_steps = np.minimum(np.ceil(SHORTEST_PERIOD_S / columns["period_s"]), last - first)
    n_steps = np.nan_to_num(n_steps).astype(int)
    for end, row, inner in (("first", first, first + n_steps), ("last", last, last - n_steps)):
        between_s = np.where(n_steps, fixes.time_s[row] - fixes.time_s[inner], 1)
        velocity = (at[row] - at[inner]) / between_s[:, None]
        columns |= {f"{end}_s": fixes.time_s[row], f"{end}_m": at[row], f"{end}_ms": velocity}
    return pl.DataFrame(columns).fill_nan(None)


def find_sightings(fixes: Fixes, is_on_road: Array, rules: Rules) -> pl.DataFrame:
    """For each id and whole minute at which it drove: its place, and a `key` for the minute and the square."""
    seconds, step = np.diff(fixes.time_s), np.diff(fixes.x + 1j * fixes.y)
    is_driven = is_on_road[1:] & is_on_road[:-1] & (seconds <= rules.max_gap_s) & (np.abs(step) >= MOVING_MS * seconds)
    is_driven[fixes.start[1:-1] - 1] = False
    rows = np.flatnonzero(is_driven)
    owner, minute = spread((fixes.time_s // SIGHTING_S).astype(np.int64) + 1, rows)
    row = rows[owner]
    at = fixes.x[row] + 1j * fixes.y[row] + step[row] * (minute * SIGHTING_S - fixes.time_s[row]) / seconds[row]
    # The squares shift each minute, or a road along an edge would always part the tracks on it.
    squares = at / SQUARE_M + minute * (np.sqrt(2) + 1j * np.sqrt(3))
    east, north = (np.floor(axis).astype(np.int64) & 0xFFFF for axis in (squares.real, squares.imag))
    columns = {"id": np.searchsorted(fixes.start, row, "right") - 1, "key": minute << 32 | east << 16 | north}
    return pl.DataFrame(columns | {"x": at.real.astype(np.float32), "y": at.imag.astype(np.float32)})


def identify(
    ids: pl.DataFrame, sightings: pl.DataFrame, read_tracks: Callable[[Array], pl.DataFrame], rules: Rules
) -> Identities:
    """`read_tracks` gives the records of some ids, with the columns id, record, time_s, x, y and is_on_trip."""
    handovers = _handovers(ids, rules)
    chain = components(len(ids), *handovers)
    pairs = _often_sighted(sightings.with_columns(id=pl.Series(chain).gather(sightings["id"])))
    duplicates = np.empty(0, np.int64)
    if pairs.size:
        tracks = read_tracks(np.flatnonzero(np.isin(chain, pairs)))
        tracks = tracks.with_columns(id=pl.Series(chain).gather(tracks["id"])).sort("id", "time_s", "record")
        pairs, duplicates = _same_drives(tracks, pairs, rules)
    group = components(len(ids), *pairs)[chain]
    by_time = np.argsort(ids["first_s"].to_numpy(), kind="stable")
    groups, first = np.unique(group[by_time], return_index=True)
    return Identities(by_time[first][np.searchsorted(groups, group)], duplicates)


def _handovers(ids: pl.DataFrame, rules: Rules) -> Array:
    """Two rows: the ids that end, and the ones that begin where and when their next record was due."""
    # An id with one record is taken to be like the others.
    ids = ids.with_columns(
        pl.col(name).fill_null(pl.col(name).median()).fill_null(0) for name in ("period_s", "mean_ms")
    )
    first_s, last_s, period_s, mean_ms = (ids[n].to_numpy() for n in ("first_s", "last_s", "period_s", "mean_ms"))
    begins, ends, goes, came = (ids[n].to_numpy() @ [1, 1j] for n in ("first_m", "last_m", "first_ms", "last_ms"))
    period_s = np.minimum(period_s, rules.max_gap_s)
    due = ends + came * period_s
    tree = scipy.spatial.KDTree(np.c_[begins.real, begins.imag, TYPICAL_MS * first_s])
    n_tried = min(N_TRIED, len(ids))
    new = tree.query(np.c_[due.real, due.imag, TYPICAL_MS * (last_s + period_s)], n_tried)[1].ravel()
    old = np.repeat(np.arange(len(ids)), n_tried)
    seconds = first_s[new] - last_s[old]
    expected = (came[old] + goes[new]) / 2 * seconds
    error_m = np.abs(begins[new] - ends[old] - expected)
    # At the edge of a map, one vehicle leaves just where another enters.
    is_moving = np.minimum(np.abs(came[old]), np.abs(goes[new])) > MOVING_MS
    turns_back = is_moving & ((came[old] * goes[new].conj()).real < 0)
    fits = (seconds >= 0) & (first_s[new] > first_s[old]) & ~turns_back
    fits &= seconds <= HANDOVER_PERIODS * np.maximum(period_s[old], period_s[new]).clip(SHORTEST_PERIOD_S)
    fastest_ms = np.maximum(np.maximum(mean_ms[old], mean_ms[new]), np.quantile(mean_ms, 0.9))
    fits &= error_m <= SAME_PLACE_SIGMAS * rules.noise_m + np.maximum(np.abs(expected), fastest_ms * seconds)
    misfit_m = error_m + TYPICAL_MS * np.abs(seconds - period_s[old])
    best = _one_to_one(old, new, np.flatnonzero(fits)[np.argsort(misfit_m[fits], kind="stable")])
    chain = components(len(ids), old[best], new[best])
    rotates = np.bincount(chain)[chain[old]] >= FEWEST_IN_CHAIN
    rotates |= len(best) >= max(ROTATING_SHARE * len(ids), FEWEST_IN_CHAIN)
    # An id that takes over in mid-drive, just where it should, is no coincidence.
    is_exact = is_moving & (error_m <= SAME_PLACE_SIGMAS * rules.noise_m)
    return np.stack([old, new])[:, best[(rotates | is_exact)[best]]]


def _one_to_one(old: Array, new: Array, best_first: Array) -> Array:
    """Those of the rows that give each id one successor and one predecessor at most."""
    ended, begun, chosen = set(), set(), []
    for row, one, other in np.c_[best_first, old[best_first], new[best_first]].tolist():
        if one not in ended and other not in begun:
            ended.add(one)
            begun.add(other)
            chosen.append(row)
    return np.array(chosen, np.int64)


def _often_sighted(sightings: pl.DataFrame) -> Array:
    """Two rows of ids, of which one was often near the other. A sample of each keeps a dense fleet's pairs few."""
    owner = sightings["id"].to_numpy()
    sample = sightings.filter(np.arange(len(owner)) % -(-np.bincount(owner) // N_SAMPLED)[owner] == 0)
    sample = sample.with_columns(n_sampled=pl.len().over("id"))
    is_near = (pl.col("x") - pl.col("x_right")) ** 2 + (pl.col("y") - pl.col("y_right")) ** 2 <= NEAR_M**2
    met = sightings.lazy().join(sample.lazy(), on="key").filter(pl.col("id") != pl.col("id_right"), is_near)
    pairs = (
        met.group_by("id", "id_right", "n_sampled").len().filter(pl.col("len") >= SIGHTED_SHARE * pl.col("n_sampled"))
    )
    ids = pairs.select("id", "id_right").collect(engine="streaming").to_numpy().astype(np.int64)
    return np.unique(np.sort(ids, axis=1), axis=0).T


def _same_drives(tracks: pl.DataFrame, pairs: Array, rules: Rules) -> tuple[Array, Array]:
    """Those of the pairs that keep together, and the records of the lesser track of each while both report."""
    vehicle, time_s = tracks["id"].to_numpy(), tracks["time_s"].to_numpy()
    at = tracks["x"].to_numpy() + 1j * tracks["y"].to_numpy()
    start = np.searchsorted(vehicle, np.arange(vehicle[-1] + 2))
    # The track that names its trips is kept, or else the one with more records.
    worth = np.diff(start) + len(tracks) * (np.bincount(vehicle, tracks["is_on_trip"].to_numpy()) > 0)
    kept, lesser = pairs = np.where(worth[pairs[0]] >= worth[pairs[1]], pairs, pairs[::-1])
    pair, row = spread(start, lesser)
    clock_s = vehicle * VEHICLE_S + time_s - time_s.min()
    after = np.searchsorted(clock_s, clock_s[row] + (kept - lesser)[pair] * VEHICLE_S)
    after = after.clip(start[kept[pair]] + 1, start[kept[pair] + 1] - 1)
    seconds, step = np.maximum(time_s[after] - time_s[after - 1], 1e-3), at[after] - at[after - 1]
    share = (time_s[row] - time_s[after - 1]) / seconds
    is_compared = (share >= 0) & (share <= 1) & (seconds <= rules.max_gap_s)
    pair, row, after, seconds, step, share = (v[is_compared] for v in (pair, row, after, seconds, step, share))

    apart, velocity = at[row] - at[after - 1] - share * step, step / seconds
    is_moving = np.abs(velocity) >= MOVING_MS
    lags = pl.DataFrame({"pair": pair[is_moving], "lag_s": (apart[is_moving] / velocity[is_moving]).real})
    lags = lags.group_by("pair").agg(pl.median("lag_s"), error_s=pl.std("lag_s").fill_null(0) / pl.len().sqrt())
    lag_s, error_s = np.zeros((2, len(kept)))
    lag_s[lags["pair"]], error_s[lags["pair"]] = lags["lag_s"], lags["error_s"]
    # Between two records, a vehicle may have turned a corner, or stood for part of the time.
    slack_m = SAME_PLACE_SIGMAS * rules.noise_m + np.abs(step) * np.maximum(share, 1 - share) / 2
    is_together = np.abs(apart - lag_s[pair] * velocity) <= slack_m
    # Rows count by the distance driven, since the vehicles of a queue stand together for as long as it lasts.
    is_next = (np.diff(pair, prepend=-1) == 0) & (np.diff(row, prepend=-1) == 1)
    own_s = np.where(is_next, time_s[row] - time_s[row - 1], 0)
    metres = np.maximum(np.abs(at[row] - at[row - 1]) * is_next, np.abs(velocity) * own_s) * (is_moving | ~is_together)
    together_m, driven_m = (np.bincount(pair, weights, len(kept)) for weights in (metres * is_together, metres))
    is_same = together_m >= np.maximum(TOGETHER_SHARE * driven_m, LEAST_TOGETHER_M)
    is_same &= np.abs(lag_s) <= np.minimum(LAG_S_PER_KM * together_m / 1000 + 2 * error_s, LONGEST_LAG_S)
    return pairs[:, is_same], np.unique(tracks["record"].to_numpy()[row[is_same[pair]]])
