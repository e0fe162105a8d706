"""JSON files: a document a line, or one document. A document is a record, or holds a list of them."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

import polars as pl

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError, NotTraces
from stc_pipeline.core.text import decode_text
from stc_pipeline.traces.formats.nesting import Path, Record, find_path, flat, records_at
from stc_pipeline.traces.formats.streams import Member, encoding_of, first_text, text_blocks
from stc_pipeline.traces.formats.table import MALFORMED, TraceTable
from stc_pipeline.traces.inference.columns import Roles

MAX_LIST_BYTES = 100_000_000  # a list is read whole
# Numbers keep their spelling, so that a long id loses no digits.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
_NOT_BLANK = re.compile(r"\S")
_LONG_DOCUMENT = re.compile(rb"\A[^\n]*(?:\[\s*\{|\{[^\n]*\{[^\n]*\{[^\n]*\Z)")


def open_documents(member: Member, settings: TraceSettings) -> Iterator[TraceTable]:
    return open_json(member, settings, is_array=is_one_document(first_text(member, settings)))


def open_json(member: Member, settings: TraceSettings, *, is_array: bool = False) -> Iterator[TraceTable]:
    """`is_array` is for a file that is read whole."""
    if not is_array and _LONG_DOCUMENT.search(member.head):
        settings = _roomy(settings)
    if is_array:
        return document_tables("JSON", _whole(member, settings), member, settings)
    return document_tables(None, _lines(next(text_blocks(member, settings))), member, settings)


def document_tables(
    kind: str | None, documents: list[object], member: Member, settings: TraceSettings
) -> Iterator[TraceTable]:
    """The table of the records in a file's documents, if any. Without a `kind` they are only its first lines."""
    path = find_path(documents, settings)
    sample = _records(documents, path)
    names = list(dict.fromkeys(name for record in sample for name in record or ()))
    if sample and not names and kind != "XML":
        if len(documents) == 1:
            _whole(member, settings)  # says where one document breaks off
        raise InputError(member.name, "its lines are not JSON objects", "Write one record a line (JSON Lines)")
    if "geometry.coordinates" in names and "geometry.lon" not in names and settings.period_s is None:
        raise NotTraces(member.name, "it holds lines or areas, not points", "Give a point with its time for each fix")

    def read(roles: Roles) -> Iterator[pl.DataFrame]:
        keys = {role: names[index] for role, index in roles.items()}
        if kind:
            yield _frame(sample, keys)
        else:
            yield from (_parse_block(block, path, keys) for block in text_blocks(member, settings))

    if sample:
        about = {"crs": documents[0].get("crs")} if path and isinstance(documents[0], dict) else {}
        crs, geometry = dict(flat(about)).get("crs.properties.name"), "geometry" if "geometry.lon" in names else None
        label = kind or ("JSON" if path and len(documents) == 1 else "JSON Lines")
        yield TraceTable(label, names, read, geometry=geometry, crs=crs)


def is_one_document(start: str) -> bool:
    """Judge from the start of a file whether it must be read whole, and not line by line."""
    first, *rest = (line.strip() for line in re.split("[\r\n]+", start, maxsplit=2))
    # A first line that was cut short is not the start of a long document, if the next line is a whole record.
    goes_on_by_line = rest and rest[0].startswith("{") and rest[0].endswith("}") and not first.endswith(("[", ","))
    return first.startswith("[") or bool(rest and not first.endswith("}") and not goes_on_by_line)


def _roomy(settings: TraceSettings) -> TraceSettings:
    """The settings with a higher limit on the length of a line, since one line may hold a whole poll."""
    return settings.model_copy(update={"max_line_bytes": max(settings.max_line_bytes, MAX_LIST_BYTES)})


def read_whole(member: Member) -> bytes:
    member.stream.seek(0)
    data = member.stream.read(MAX_LIST_BYTES + 1)
    if len(data) > MAX_LIST_BYTES:
        raise InputError(member.name, "it is one document of over 100 MB", "Write one record a line (JSON Lines)")
    return data


def whole_text(member: Member, settings: TraceSettings) -> str:
    text, is_guessed = decode_text(read_whole(member), encoding_of(member.head, settings))
    member.is_encoding_guessed |= is_guessed
    return text.lstrip("\ufeff")


def _whole(member: Member, settings: TraceSettings) -> list[object]:
    """The file's documents, one after another. The items of a list count as documents."""
    text, end, documents = whole_text(member, settings).rstrip(), 0, list[object]()
    try:
        while end < len(text):
            document, end = _DECODER.raw_decode(text, _NOT_BLANK.search(text, end).start())  # type: ignore[union-attr]
            documents += document if isinstance(document, list) else [document]
    except json.JSONDecodeError as error:
        fix = "It is not UTF-8: set traces.encoding" if member.is_encoding_guessed else "Correct or export it again"
        raise InputError(member.name, f"it is not valid JSON ({error})", fix) from error
    return documents


def read_documents(member: Member, settings: TraceSettings, *, is_whole: bool) -> Iterator[object]:
    """The file's one document, the items of its list, or a document a line. None for each that is not JSON."""
    if is_whole:
        texts: Iterable[str] = [whole_text(member, settings)]
    else:
        texts = (line for block in text_blocks(member, _roomy(settings)) for line in block.decode().split("\n"))
    for text in filter(None, map(str.strip, texts)):
        while text:
            try:
                document, end = _DECODER.raw_decode(text)
            except (ValueError, RecursionError):
                document, end = None, len(text)
            yield from document if isinstance(document, list) else [document]
            text = text[end:].lstrip()


def _parse_block(block: bytes, path: Path, keys: dict[str, str]) -> pl.DataFrame:
    if not path and not any("." in key for key in keys.values()):
        with suppress(pl.exceptions.PolarsError):
            frame = pl.read_ndjson(block, schema=dict.fromkeys(keys.values(), pl.String))
            return pl.DataFrame({role: frame[key] for role, key in keys.items()}).with_columns(
                pl.lit(False).alias(MALFORMED)
            )
    return _frame(_records(_lines(block), path), keys)


def _lines(block: bytes) -> list[object]:
    """None stands for a line that is not JSON."""
    documents = []
    for line in block.decode().split("\n"):
        if line.strip():
            try:
                documents.append(_DECODER.decode(line))
            except (ValueError, RecursionError):
                documents.append(None)
    return documents


def _records(documents: list[object], path: Path) -> list[Record | None]:
    return [record for document in documents for record in records_at(document, path)]


def _frame(records: list[Record | None], keys: dict[str, str]) -> pl.DataFrame:
    columns = {
        role: pl.Series([record.get(key) if record else None for record in records], dtype=pl.String)
        for role, key in keys.items()
    }
    return pl.DataFrame({**columns, MALFORMED: pl.Series([record is None for record in records], dtype=pl.Boolean)})
