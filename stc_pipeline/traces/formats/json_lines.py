"""JSON Lines, and JSON files that are one list of records or one GeoJSON collection of points."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import polars as pl

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError, NotTraces
from stc_pipeline.traces.formats.streams import Member, encoding_of, text_blocks, valid_utf8
from stc_pipeline.traces.formats.table import MALFORMED, TraceTable
from stc_pipeline.traces.inference.columns import Roles

MAX_LIST_BYTES = 100_000_000  # a list is read whole
CONTAINERS = ("features", "data", "locations", "positions", "records")
Record = dict[str, str | None]
# Numbers keep their spelling, so that a long id loses no digits.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)


def open_json(member: Member, settings: TraceSettings, *, is_array: bool = False) -> Iterator[TraceTable]:
    document = read_document(member, settings) if is_array else None
    sample = _listed_records(document, member.name) if is_array else _records(next(text_blocks(member, settings)))
    names = list(dict.fromkeys(name for record in sample for name in record or ()))
    if sample and not names:
        raise InputError(member.name, "its lines are not JSON objects", "Write one record a line (JSON Lines)")
    if "geometry.coordinates" in names and "geometry.lon" not in names:
        raise NotTraces(member.name, "it holds lines or areas, not points", "Give a point with its time for each fix")

    def read(roles: Roles) -> Iterator[pl.DataFrame]:
        keys = {role: names[index] for role, index in roles.items()}
        if is_array:
            yield _frame(sample, keys)
        else:
            yield from (_parse_block(block, keys) for block in text_blocks(member, settings))

    if sample:
        crs = (
            dict(_flat({"crs": document.get("crs")})).get("crs.properties.name") if isinstance(document, dict) else None
        )
        geometry = "geometry" if "geometry.lon" in names else None
        yield TraceTable("JSON" if is_array else "JSON Lines", names, read, geometry=geometry, crs=crs)


def read_whole(member: Member) -> bytes:
    member.stream.seek(0)
    data = member.stream.read(MAX_LIST_BYTES + 1)
    if len(data) > MAX_LIST_BYTES:
        raise InputError(member.name, "it is one document of over 100 MB", "Write one record a line (JSON Lines)")
    return data


def whole_text(member: Member, settings: TraceSettings) -> str:
    data, encoding = read_whole(member), encoding_of(member.head, settings)
    return (valid_utf8(data, member).decode() if encoding == "utf-8" else data.decode(encoding)).lstrip("\ufeff")


def read_document(member: Member, settings: TraceSettings) -> object:
    try:
        return _DECODER.decode(whole_text(member, settings))
    except json.JSONDecodeError as error:
        fix = "It is not UTF-8: set traces.encoding" if member.is_encoding_guessed else "Correct or export it again"
        raise InputError(member.name, f"it is not valid JSON ({error})", fix) from error


def read_documents(member: Member, settings: TraceSettings, *, is_whole: bool) -> Iterator[object]:
    """The file's one document, the items of its list, or a document a line. None for each that is not JSON."""
    if is_whole:
        texts: Iterable[str] = [whole_text(member, settings)]
    else:  # a line may be a whole poll
        roomy = settings.model_copy(update={"max_line_bytes": max(settings.max_line_bytes, MAX_LIST_BYTES)})
        texts = (line for block in text_blocks(member, roomy) for line in block.decode().split("\n"))
    for text in filter(None, map(str.strip, texts)):
        while text:
            try:
                document, end = _DECODER.raw_decode(text)
            except (ValueError, RecursionError):
                document, end = None, len(text)
            yield from document if isinstance(document, list) else [document]
            text = text[end:].lstrip()


def _listed_records(items: Any, file: str) -> list[Record | None]:
    """A list, or the one list of records in an object, as in GeoJSON and the answers of most services."""
    if isinstance(items, dict):
        lists = [items[key] for key in CONTAINERS if isinstance(items.get(key), list)]
        if not lists:
            raise InputError(file, "it is one JSON object without a list of records", "Write one record a line")
        items = lists[0]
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
