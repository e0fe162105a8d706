"""Parsed rows on disk: sorted runs cut into small pieces, which a day's reader merges in bounded memory."""

from collections.abc import Iterable, Iterator
from datetime import date
from itertools import groupby, pairwise, repeat
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError, StcError
from stc_pipeline.traces.cache.manifest import UNDATED, DayRows, Feed, Layout, Part, Piece
from stc_pipeline.traces.cache.packing import pack, unpack
from stc_pipeline.traces.inference.motion import measure_motion
from stc_pipeline.traces.inference.units import Motion
from stc_pipeline.traces.inference.zones import local_days
from stc_pipeline.traces.reader import read_source
from stc_pipeline.traces.reading import Reading
from stc_pipeline.traces.rows import NO_DAY, NO_TIME, REASON_NAMES, Reason, Rows, concat

RUN_ROWS = 1_000_000
PIECE_ROWS = 25_000


def write_source(
    path: Path, name: str, settings: TraceSettings, timezone: str, out: IO[bytes], first_day: date = date.min
) -> list[Part]:
    parts = []
    for reading, batches in groupby(read_source(path, name, settings, timezone), key=lambda batch: batch[0]):
        days: dict[str, DayRows] = {}
        motion = Motion()
        for run in runs(rows for _, rows in batches):
            for index, (day, rows) in enumerate(_by_day(run, timezone)):
                if day != UNDATED and day < str(first_day):
                    continue
                digest, pieces = days.get(day, (0, []))
                # A sum does not depend on where runs end, so rows added to a file leave its other days as they were.
                digest = (digest + rows.digest()) % 2**64
                days[day] = DayRows(digest, pieces + write_pieces(rows, out))
                if day != UNDATED and (index < 3 or len(rows) >= 1000):
                    motion = motion.plus(measure_motion(rows))
        check_one_vehicle(reading, motion)
        if not days:
            continue
        layout = Layout(reading.names, reading.has_header) if reading.format.endswith("text") else None
        about = (reading.vehicle, reading.n_speeds > 0, reading.named_unit, motion, reading.warnings)
        parts.append(Part(reading.name, *about, days, layout))
    return parts


def check_one_vehicle(reading: Reading, motion: Motion) -> None:
    if reading.vehicle is not None and motion.n_jumps > max(0.3 * motion.n_steps, 4):
        cause = "no column of vehicle ids was found, but the positions jump about as those of several vehicles do"
        columns = ", ".join(map(repr, reading.names[:30]))
        raise InputError(reading.name, cause, f"Set traces.vehicle_column to the name or position of one of {columns}")


def runs(batches: Iterable[Rows]) -> Iterator[Rows]:
    held: list[Rows] = []
    size = 0
    for batch in batches:
        held.append(batch)
        size += len(batch)
        if size >= RUN_ROWS:
            yield concat(held)
            held, size = [], 0
    if size:
        yield concat(held)


def _by_day(run: Rows, timezone: str) -> Iterator[tuple[str, Rows]]:
    days = local_days(run["time_us"], timezone)
    order = run.by_vehicle()
    if days.min() < days.max():
        order = order[np.argsort(days[order], kind="stable")]
    run, days = run.take(order), days[order]
    for start, end in pairwise([0, *(np.flatnonzero(np.diff(days)) + 1).tolist(), len(days)]):
        day = UNDATED if days[start] == NO_DAY else date.fromordinal(days[start]).isoformat()
        rows = run.take(slice(start, end))
        yield day, _anonymous(rows) if day == UNDATED else rows


def _anonymous(rows: Rows) -> Rows:
    """Rows without a time belong to no day that could be forgotten, so nothing personal is kept of them."""
    return Rows(pl.Series([""]), rows.columns | {name: np.zeros_like(rows[name]) for name in ("vehicle", "lon", "lat")})


def write_pieces(rows: Rows, out: IO[bytes]) -> list[Piece]:
    """Append rows that are in the order of their vehicles."""
    pieces = []
    for start in range(0, len(rows), PIECE_ROWS):
        piece = rows.take(slice(start, start + PIECE_ROWS)).without_unused_ids()
        data = pack(piece)
        pieces.append(Piece(out.tell(), len(data), len(piece), piece.ids[0]))
        out.write(data)
    return pieces


def read_piece(file: IO[bytes], piece: Piece) -> Rows:
    file.seek(piece.offset)
    return unpack(file.read(piece.size))


def read_cached(path: Path, piece: Piece, name: str) -> Rows:
    try:
        with path.open("rb") as file:
            return read_piece(file, piece)
    except FileNotFoundError:
        raise StcError(f"{name}: it changed while its rows were being read. Run again.") from None
    except ValueError as error:
        path.unlink(missing_ok=True)
        raise StcError(f"{name}: its parsed copy in the cache was damaged and has been removed. Run again.") from error


def read_undated(feeds: Iterable[Feed], future: Iterable[Feed] = ()) -> pl.DataFrame:
    """Rows that belong to no day, as rejected_records.

    Those in `feeds` that have a time lie outside the span of days.
    """
    frames = [pl.DataFrame(schema={"source_file": pl.String, "row_number": pl.Int64, "reason": pl.String})]
    for feed, why in (*zip(feeds, repeat(Reason.OUTSIDE_SPAN)), *zip(future, repeat(Reason.FUTURE_TIME))):
        for piece in feed.rows.pieces:
            rows = read_cached(feed.path, piece, feed.name)
            reason = np.where(rows["time_us"] == NO_TIME, rows["reason"], why)
            columns = {"source_file": feed.name, "row_number": rows["row"], "reason": REASON_NAMES.gather(reason)}
            frames.append(pl.DataFrame(columns))
    return pl.concat(frames).sort("source_file", "row_number")
