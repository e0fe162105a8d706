"""Rows as bytes for the cache: as small as LZ4 makes them, at a fraction of its cost."""

import json
import zlib

import numpy as np
import polars as pl

from stc_pipeline.traces.rows import Column, Rows, ranked

_CHECKSUM_BYTES = 4
_STEPS_A_DEGREE = 1e7
_TIME_STEP_US = 1000


def pack(rows: Rows) -> bytes:
    """A checksum, a line of JSON, then each column in the narrowest type that loses nothing."""
    layout, arrays = {}, []
    coded = {name: ranked(column.fill_null("")) for name, column in rows.texts.items()}
    spellings = {name: distinct.to_list() for name, (distinct, _) in coded.items()}
    for name, column in (rows.columns | {name: position for name, (_, position) in coded.items()}).items():
        stored, base, step = _narrowed(column)
        layout[name] = (column.dtype.str, stored.dtype.str, len(stored), base, step)
        arrays.append(stored.tobytes())
    body = b"".join([json.dumps([len(rows), rows.ids.to_list(), layout, spellings]).encode(), b"\n", *arrays])
    return zlib.crc32(body).to_bytes(_CHECKSUM_BYTES) + body


def unpack(data: bytes) -> Rows:
    """Raises ValueError if the bytes are not as `pack` wrote them."""
    if zlib.crc32(memoryview(data)[_CHECKSUM_BYTES:]).to_bytes(_CHECKSUM_BYTES) != data[:_CHECKSUM_BYTES]:
        raise ValueError("wrong checksum")
    offset = data.index(b"\n", _CHECKSUM_BYTES) + 1
    size, ids, layout, spellings = json.loads(data[_CHECKSUM_BYTES:offset])
    columns = {}
    for name, (kind, stored_kind, count, base, step) in layout.items():
        stored = np.frombuffer(data, stored_kind, count, offset)
        offset += stored.nbytes
        column = stored.astype(kind)
        if base is not None:
            column = (column + base) / _STEPS_A_DEGREE if column.dtype.kind == "f" else column * step + base
        columns[name] = column if count == size else np.repeat(column, size)
    texts = {
        name: pl.Series([value or None for value in values], dtype=pl.String).gather(columns.pop(name))
        for name, values in spellings.items()
    }
    return Rows(pl.Series(ids, dtype=pl.String), columns, texts)


def _narrowed(column: Column) -> tuple[Column, int | None, int]:
    """The values to store (one, if all are alike), and the base and step that they count from, if any."""
    if column.dtype == np.float32:
        return column[:1] if np.isnan(column).all() else column, None, 1
    is_time = column.dtype == np.int64
    if column.dtype == np.float64:
        whole = np.rint(column * _STEPS_A_DEGREE)
        if not np.array_equal(whole / _STEPS_A_DEGREE, column):
            return column, None, 1
        column = whole.astype(np.int64)
    base, step = int(column.min()), 1
    above = column - base
    if is_time and np.array_equal((coarse := above // _TIME_STEP_US) * _TIME_STEP_US, above):
        above, step = coarse, _TIME_STEP_US
    top = int(above.max())
    return (above if top else above[:1]).astype(np.min_scalar_type(top)), base, step
