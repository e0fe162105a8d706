"""A day's rows from all its files: merged, cleaned and handed over in chunks of whole vehicles."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.compiled import Array
from stc_pipeline.traces import pieces
from stc_pipeline.traces.jumps import plausible_fixes
from stc_pipeline.traces.manifest import Feed, Piece
from stc_pipeline.traces.rows import REASON_NAMES, Reason, vehicle_ranks

TIME_BITS = 38  # microseconds in the longest day


class _Pending(NamedTuple):
    first_vehicle: str
    load: Callable[[], pl.DataFrame]


def read_feeds(
    feeds: Sequence[Feed], cache: Path, max_speed_kmh: float, chunk_rows: int
) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    names = pl.Series("source_file", [feed.name for feed in feeds], dtype=pl.String)
    with tempfile.TemporaryFile(dir=cache) as spill:
        for rows in _whole_vehicles(_pending(feeds, spill), chunk_rows):
            rows, vehicle = _judge(rows, max_speed_kmh)
            start = 0
            while start < rows.height:
                end = _chunk_end(vehicle, start, chunk_rows)
                yield _split(rows[start:end], names, max_speed_kmh)
                start = end


def _load(feed: Feed, source: int, piece: Piece) -> pl.DataFrame:
    rows = pieces.read_cached(feed.path, piece, feed.name)
    speed = (rows["speed"].to_numpy().astype(float) * (feed.kmh_per_unit or np.nan)).astype(np.float32)
    heading = rows["heading"].to_numpy() * np.float32(1 if feed.has_headings else np.nan)
    source_column = pl.Series("source", np.full(rows.height, source, dtype=np.int32))
    rows = rows.replace_column(rows.get_column_index("speed"), pl.Series("speed", speed))
    return rows.replace_column(rows.get_column_index("heading"), pl.Series("heading", heading)).hstack([source_column])


def _pending(feeds: Sequence[Feed], spill: IO[bytes]) -> list[_Pending]:
    """The day's pieces in the order of their first vehicles."""
    pending = [
        _Pending(piece.first_vehicle, partial(_load, feed, source, piece))
        for source, feed in enumerate(feeds)
        for piece in feed.rows.pieces
    ]
    # A merge holds about one piece of each file. Snapshots of the whole fleet would so all be in memory at once.
    if sum(feed.rows.pieces[0].n_rows for feed in feeds) > 2 * pieces.RUN_ROWS:
        batches, pending = (item.load() for item in pending), []
        for run in pieces.runs(batches):
            written = pieces.write_pieces(
                run[np.argsort(vehicle_ranks(run["vehicle"]).to_numpy(), kind="stable")], spill
            )
            pending += [_Pending(piece.first_vehicle, partial(pieces.read_piece, spill, piece)) for piece in written]
    return sorted(pending, key=lambda item: item.first_vehicle)


def _whole_vehicles(pending: list[_Pending], chunk_rows: int) -> Iterator[pl.DataFrame]:
    """A vehicle is complete once every unread piece starts at a later one."""
    held: list[pl.DataFrame] = []
    n_new = 0
    for item in pending:
        if n_new + pieces.PIECE_ROWS > chunk_rows and held:
            rows = pl.concat(held)
            is_complete = rows["vehicle"] < item.first_vehicle
            if is_complete.any():
                held, n_new = [rows.filter(~is_complete)], 0
                yield rows.filter(is_complete)
        held.append(item.load())
        n_new += held[-1].height
    if held:
        yield pl.concat(held)


def _judge(rows: pl.DataFrame, max_speed_kmh: float) -> tuple[pl.DataFrame, Array]:
    """Sort by vehicle and time, and give duplicates and jumps their reasons. Also returns the vehicles' ranks."""
    rows = rows.rechunk()
    time_us = rows["time_us"].to_numpy()
    rank = vehicle_ranks(rows["vehicle"]).to_numpy().astype(np.uint64)
    key = (rank << np.uint64(TIME_BITS)) | (time_us - time_us.min()).astype(np.uint64)
    order = np.argsort(key, kind="stable")
    key = key[order]
    is_tie = key[1:] == key[:-1]
    if len(tied := np.flatnonzero(np.r_[is_tie, False] | np.r_[False, is_tie])):
        # By value first, so that which duplicate stays does not depend on the order of rows or files.
        ties = rows[order[tied]].with_columns(key=key[tied], index=order[tied])
        order[tied] = ties.sort("key", "lon", "lat", "speed", "heading", "source", "row")["index"].to_numpy()
    rows, vehicle = rows[order], (key >> np.uint64(TIME_BITS)).astype(np.int64)

    reason = rows["reason"].to_numpy().copy()
    time_us, lon, lat = (rows[name].to_numpy() for name in ("time_us", "lon", "lat"))
    valid = np.flatnonzero(reason == 0)
    if len(tied):
        is_copy = (np.diff(key[valid]) == 0) & (np.diff(lon[valid]) == 0) & (np.diff(lat[valid]) == 0)
        reason[valid[1:][is_copy]] = Reason.DUPLICATE
        valid = np.flatnonzero(reason == 0)
    keep = plausible_fixes(vehicle[valid], time_us[valid], lon[valid], lat[valid], max_speed_kmh / 3.6)
    if len(dropped := valid[~keep]):
        kept_keys = key[valid[keep]]
        has_twin = kept_keys[np.searchsorted(kept_keys, key[dropped]) % len(kept_keys)] == key[dropped]
        reason[dropped] = np.where(has_twin, Reason.DUPLICATE, Reason.IMPOSSIBLE_JUMP)
    return rows.with_columns(reason=reason), vehicle


def _chunk_end(vehicle: Array, start: int, chunk_rows: int) -> int:
    """The end of the last vehicle that fits, or of the first if even that one does not."""
    if start + chunk_rows >= len(vehicle):
        return len(vehicle)
    end = int(np.searchsorted(vehicle, vehicle[start + chunk_rows]))
    return end if end > start else int(np.searchsorted(vehicle, vehicle[start], side="right"))


def _split(rows: pl.DataFrame, names: pl.Series, max_speed_kmh: float) -> tuple[pl.DataFrame, pl.DataFrame]:
    is_accepted = rows["reason"] == 0
    accepted = rows.filter(is_accepted).select(
        vehicle_id="vehicle",
        recorded_at=pl.col("time_us").cast(pl.Datetime("us", "UTC")),
        lon="lon",
        lat="lat",
        speed_kmh=pl.when(pl.col("speed") <= max_speed_kmh).then("speed"),  # NaN counts as larger than any number
        heading_deg=pl.col("heading").fill_nan(None),
    )
    refused = rows.filter(~is_accepted)
    columns = [
        names.gather(refused["source"]),
        refused["row"].alias("row_number"),
        REASON_NAMES.gather(refused["reason"]),
    ]
    return accepted, pl.DataFrame(columns)
