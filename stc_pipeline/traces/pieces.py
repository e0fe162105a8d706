"""Parsed rows on disk: sorted runs cut into small pieces, which a day's reader merges in bounded memory."""

import io
from collections.abc import Iterable, Iterator
from datetime import date
from itertools import groupby, pairwise
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from stc_pipeline.errors import InputError, StcError
from stc_pipeline.traces.manifest import UNDATED, DayRows, Feed, Motion, Part, Piece
from stc_pipeline.traces.motion import measure_motion
from stc_pipeline.traces.reader import Reading, read_source
from stc_pipeline.traces.rows import NO_DAY, NO_TIME, REASON_NAMES, Reason, vehicle_ranks
from stc_pipeline.traces.settings import TraceSettings
from stc_pipeline.traces.zones import local_days

RUN_ROWS = 1_000_000
PIECE_ROWS = 25_000


def write_source(path: Path, name: str, settings: TraceSettings, timezone: str, out: IO[bytes]) -> list[Part]:
    parts = []
    for reading, batches in groupby(read_source(path, name, settings, timezone), key=lambda batch: batch[0]):
        days: dict[str, DayRows] = {}
        motion = Motion()
        for run in runs(rows for _, rows in batches):
            for index, (day, rows) in enumerate(_by_day(run, timezone)):
                digest, pieces = days.get(day, (0, []))
                # A sum does not depend on where runs end, so rows added to a file leave its other days as they were.
                digest = (digest + int(rows.hash_rows(seed=0).to_numpy().sum())) % 2**64
                days[day] = DayRows(digest, pieces + write_pieces(rows, out))
                if day != UNDATED and (index < 3 or len(rows) >= 1000):
                    motion = motion.plus(measure_motion(rows))
        check_one_vehicle(reading, motion)
        parts.append(
            Part(
                reading.name, reading.vehicle, reading.n_speeds > 0, reading.named_unit, motion, reading.warnings, days
            )
        )
    return parts


def check_one_vehicle(reading: Reading, motion: Motion) -> None:
    if reading.vehicle is not None and motion.n_jumps > max(0.3 * motion.n_steps, 4):
        cause = "no column of vehicle ids was found, but the positions jump about as those of several vehicles do"
        columns = ", ".join(map(repr, reading.names[:30]))
        raise InputError(reading.name, cause, f"Set traces.vehicle_column to the name or position of one of {columns}")


def runs(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    held: list[pl.DataFrame] = []
    size = 0
    for batch in batches:
        held.append(batch)
        size += batch.height
        if size >= RUN_ROWS:
            yield pl.concat(held, rechunk=True)
            held, size = [], 0
    if size:
        yield pl.concat(held, rechunk=True)


def _by_day(run: pl.DataFrame, timezone: str) -> Iterator[tuple[str, pl.DataFrame]]:
    days = local_days(run["time_us"].to_numpy(), timezone)
    order = np.argsort(vehicle_ranks(run["vehicle"]).to_numpy(), kind="stable")
    if days.min() < days.max():
        order = order[np.argsort(days[order], kind="stable")]
    run, days = run[order], days[order]
    for start, end in pairwise([0, *(np.flatnonzero(np.diff(days)) + 1).tolist(), len(days)]):
        yield UNDATED if days[start] == NO_DAY else date.fromordinal(days[start]).isoformat(), run[start:end]


def write_pieces(rows: pl.DataFrame, out: IO[bytes]) -> list[Piece]:
    """Append rows that are in the order of their vehicles."""
    pieces = []
    for piece in rows.iter_slices(PIECE_ROWS):
        # Through memory, so that a full disk comes as Python's own OSError.
        data = io.BytesIO()
        piece.write_ipc(data, compression="lz4", compat_level=pl.CompatLevel.oldest())
        pieces.append(Piece(out.tell(), data.tell(), piece.height, piece["vehicle"][0]))
        out.write(data.getbuffer())
    return pieces


def read_piece(file: IO[bytes], piece: Piece) -> pl.DataFrame:
    file.seek(piece.offset)
    return pl.read_ipc(io.BytesIO(file.read(piece.size)))


def read_cached(path: Path, piece: Piece, name: str) -> pl.DataFrame:
    try:
        with path.open("rb") as file:
            return read_piece(file, piece)
    except FileNotFoundError:
        raise StcError(f"{name}: it changed while its rows were being read. Run again.") from None
    except (OSError, pl.exceptions.PolarsError) as error:
        if getattr(error, "errno", None):
            raise
        path.unlink(missing_ok=True)
        raise StcError(f"{name}: its parsed copy in the cache was damaged and has been removed. Run again.") from error


def read_undated(feeds: Iterable[Feed]) -> pl.DataFrame:
    """Rows that belong to no day, as rejected_records. Those that do have a time lie outside the span of days."""
    frames = [pl.DataFrame(schema={"source_file": pl.String, "row_number": pl.Int64, "reason": pl.String})]
    for feed in feeds:
        for piece in feed.rows.pieces:
            rows = read_cached(feed.path, piece, feed.name)
            reason = np.where(rows["time_us"].to_numpy() == NO_TIME, rows["reason"].to_numpy(), Reason.OUTSIDE_SPAN)
            frames.append(
                rows.select(source_file=pl.lit(feed.name), row_number="row", reason=REASON_NAMES.gather(reason))
            )
    return pl.concat(frames).sort("source_file", "row_number")
