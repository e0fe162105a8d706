"""JSON Lines, and JSON files that are one list of records or one GeoJSON collection of points."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import polars as pl

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.traces.formats.streams import Member, encoding_of, text_blocks, valid_utf8
from stc_pipeline.traces.formats.table import MALFORMED, TraceTable
from stc_pipeline.traces.inference.columns import Roles

MAX_LIST_BYTES = 100_000_000  # a list is read whole
Record = dict[str, str | None]
# Numbers keep their spelling, so that a long id loses no digits.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)


def open_json(member: Member, settings: TraceSettings, *, is_array: bool) -> Iterator[TraceTable]:
    sample = _whole_list(member, settings) if is_array else _records(next(text_blocks(member, settings)))
    names = list(dict.fromkeys(name for record in sample for name in record or ()))
    if sample and not names:
        raise InputError(member.name, "its lines are not JSON objects", "Write one record a line (JSON Lines)")

    def read(roles: Roles) -> Iterator[pl.DataFrame]:
        keys = {role: names[index] for role, index in roles.items()}
        if is_array:
            yield _frame(sample, keys)
        else:
            yield from (_parse_block(block, keys) for block in text_blocks(member, settings))

    if sample:
        yield TraceTable("JSON" if is_array else "JSON Lines", names, read)


def _whole_list(member: Member, settings: TraceSettings) -> list[Record | None]:
    data = member.stream.read(MAX_LIST_BYTES + 1)
    if len(data) > MAX_LIST_BYTES:
        raise InputError(member.name, "it is one JSON list of over 100 MB", "Write one record a line (JSON Lines)")
    encoding = encoding_of(member.head, settings)
    text = valid_utf8(data, member).decode() if encoding == "utf-8" else data.decode(encoding)
    try:
        items = _DECODER.decode(text.lstrip("\ufeff"))
    except json.JSONDecodeError as error:
        fix = "It is not UTF-8: set traces.encoding" if member.is_encoding_guessed else "Correct or export it again"
        raise InputError(member.name, f"it is not valid JSON ({error})", fix) from error
    if isinstance(items, dict):
        items = items["features"]
    return [dict(_flat(item)) if isinstance(item, dict) else None for item in items]


def _parse_block(block: bytes, keys: dict[str, str]) -> pl.DataFrame:
    if not any("." in key for key in keys.values()):
        with suppress(pl.exceptions.PolarsError):
            frame = pl.read_ndjson(block, schema=dict.fromkeys(keys.values(), pl.String))
            return pl.DataFrame({role: frame[key] for role, key in keys.items()}).with_columns(
                pl.lit(False).alias(MALFORMED)
            )
    return _frame(_records(block), keys)


def _records(block: bytes) -> list[Record | None]:
    """None stands for a line that is not an object."""
    records: list[Record | None] = []
    for line in block.decode().split("\n"):
        if line.strip():
            try:
                item = _DECODER.decode(line)
                records.append(dict(_flat(item)) if isinstance(item, dict) else None)
            except (ValueError, RecursionError):
                records.append(None)
    return records


def _flat(item: dict[str, Any], prefix: str = "") -> Iterable[tuple[str, str | None]]:
    for key, value in item.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif key == "coordinates" and item.get("type") == "Point" and isinstance(value, list):
            yield from zip((f"{prefix}lon", f"{prefix}lat"), map(str, value), strict=False)  # GeoJSON
        else:
            yield prefix + key, None if value is None else str(value)


def _frame(records: list[Record | None], keys: dict[str, str]) -> pl.DataFrame:
    columns = {
        role: pl.Series([record.get(key) if record else None for record in records], dtype=pl.String)
        for role, key in keys.items()
    }
    return pl.DataFrame({**columns, MALFORMED: pl.Series([record is None for record in records], dtype=pl.Boolean)})
