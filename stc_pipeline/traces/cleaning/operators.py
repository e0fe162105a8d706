"""Telling apart the vehicles of different operators that share an id."""

import numpy as np
import polars as pl

from stc_pipeline.traces.cleaning.track import track_of
from stc_pipeline.traces.rows import Rows, ranked

# Records of two feeds are of two vehicles if going from one to the other takes this much more speed than driving.
FACTOR, MARGIN_MS, USUAL_MS = 2.0, 5.0, 20.0
# Otherwise one track goes on across a change of operator, if it does so within this time or this distance.
PAUSE_S, PARKED_M = 600, 200


def by_operator(rows: Rows) -> Rows:
    """An id that several operators use becomes one for each, such as "100 (A)". Others stay as they are spelt."""
    for role in ("operator", "feed"):
        if role not in rows.texts or rows.texts[role].n_unique() < 2:
            continue
        names, owner = ranked(rows.texts[role].fill_null(""))
        is_named = rows.texts[role].is_not_null().to_numpy()
        pairs = np.unique(rows["vehicle"][is_named].astype(np.int64) * len(names) + owner[is_named])
        is_shared = np.bincount(pairs // len(names), minlength=len(rows.ids)) > 1
        if is_shared.any():
            is_apart, is_one_track = _across_changes(rows, owner, is_shared)
            # A feed is a guess, which the positions must bear out. An operator holds unless they speak against it.
            is_shared &= is_apart if role == "feed" else ~is_one_track
        if is_shared.any():
            plain, suffix = rows.ids.gather(rows["vehicle"]), " (" + names.gather(owner) + ")"
            ids, vehicle = ranked((plain + suffix).zip_with(pl.Series(is_shared[rows["vehicle"]] & is_named), plain))
            rows = Rows(ids, rows.columns | {"vehicle": vehicle}, rows.texts)
    return rows


def _across_changes(rows: Rows, owner: np.ndarray, is_shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By id: whether its owners' records are too far apart for one vehicle, and whether they make one track."""
    chosen = np.flatnonzero(is_shared[rows["vehicle"]] & (rows["reason"] == 0))
    is_apart, is_near = np.zeros((2, len(is_shared)), bool)
    if not len(chosen):
        return is_apart, is_near
    medians = []
    for is_across in (True, False):
        keys = [rows["time_us"], rows["vehicle"]] if is_across else [rows["time_us"], owner, rows["vehicle"]]
        order = chosen[np.lexsort([key[chosen] for key in keys])]
        track = track_of(rows, order)
        metres, seconds = track.steps
        is_counted = ((np.diff(owner[order], prepend=0) != 0) == is_across) & (seconds >= (not is_across))
        medians.append(track.quantile(metres / np.maximum(seconds, 1), is_counted, 0.5))
        if is_across:
            is_near[track.vehicle[is_counted & ((seconds <= PAUSE_S) | (metres <= PARKED_M))]] = True
    is_apart[: len(medians[0])] = medians[0] > FACTOR * np.nan_to_num(medians[1], nan=USUAL_MS) + MARGIN_MS
    return is_apart, is_near & ~is_apart
