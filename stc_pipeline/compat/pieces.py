"""The functions of the former binary cache. They read what they write, which is now Parquet, but no cache."""

import io
from pathlib import Path
from typing import IO, NamedTuple

import polars as pl

from stc_pipeline.traces.rows import Rows, from_frame


class Piece(NamedTuple):
    offset: int
    size: int
    n_rows: int
    first_vehicle: str


def pack(rows: Rows) -> bytes:
    rows.to_frame().write_parquet(out := io.BytesIO())
    return out.getvalue()


def unpack(data: bytes) -> Rows:
    return from_frame(pl.read_parquet(data))


def write_pieces(rows: Rows, out: IO[bytes]) -> list[Piece]:
    return [Piece(out.tell(), out.write(pack(rows)), len(rows), rows.ids[int(rows["vehicle"][0])])]


def read_piece(file: IO[bytes], piece: Piece) -> Rows:
    file.seek(piece.offset)
    return unpack(file.read(piece.size))


def read_cached(path: Path, piece: Piece, name: str) -> Rows:
    with path.open("rb") as file:
        return read_piece(file, piece)
