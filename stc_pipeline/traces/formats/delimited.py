"""CSV, TSV and other text with one record a line."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

import polars as pl
import pyarrow as pa
import pyarrow.csv

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.traces.formats.streams import MAX_LINES_IN_A_FIELD, Member, cut_records, text_blocks
from stc_pipeline.traces.formats.table import MALFORMED, TraceTable
from stc_pipeline.traces.inference.columns import MAIN_ROLES, Roles, find_header, is_data
from stc_pipeline.traces.inference.layouts import UnknownLayout, name_columns

SAMPLE_LINES = 100
SLOW_BLOCK_BYTES = 200_000
NUMERIC_ROLES = ("lon", "lat", "speed", "heading")
# In order of trust: commas and spaces also occur inside numbers and times.
SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}


@dataclass(frozen=True)
class TextDialect:
    separator: str
    names: list[str]
    has_header: bool
    skipped_lines: int
    width: int


def open_delimited(member: Member, settings: TraceSettings, known: TextDialect | None = None) -> Iterator[TraceTable]:
    head = next((block for block in text_blocks(member, settings) if block.strip()), b"")
    if b"\0" in head[:4096] and re.search(rb"[\x01-\x08]", head[:4096]):  # zeros alone may be padding
        fix = "Give a format of docs/inputs.md, such as CSV or Parquet, or leave it out of traces.paths"
        raise InputError(member.name, "it is not text, nor any other known format", fix)
    lines = [line.decode() for line in head.lstrip(b"\n").split(b"\n", SAMPLE_LINES)[:SAMPLE_LINES]]
    if not any(line.strip(' \t,;|"') and not line.startswith("#") for line in lines):
        return
    dialect = known or _find_dialect(lines, settings, member.name)

    def read(roles: Roles) -> Iterator[pl.DataFrame]:
        blocks = text_blocks(member, settings)
        first = next(block for block in blocks if block.strip()).lstrip(b"\n")
        previous = b""
        for block in chain(first.split(b"\n", dialect.skipped_lines)[dialect.skipped_lines :], blocks):
            if dialect.separator == " ":
                block = _single_spaced(block)
            if block.endswith(b"\n"):
                yield from _parse_block(block, dialect, roles)
                previous = block
            elif block.strip():
                yield _parse_end(block, previous, dialect, roles)

    kind = SEPARATORS.get(dialect.separator, repr(dialect.separator))
    yield TraceTable(f"{kind}-separated text", dialect.names, read, dialect.has_header)


def _find_dialect(lines: list[str], settings: TraceSettings, file: str) -> TextDialect:
    given = {"tab": "\t", "space": " "}.get(settings.separator, settings.separator)
    for separator in SEPARATORS if given == "auto" else [given]:
        if not any(separator in line for line in lines):
            continue
        rows = [_cells(line, separator) for line in lines]
        if (found := find_header(rows, settings)) is None:
            # Rows without a fix may have too few numbers to pass for data.
            if settings.columns and all(len(row) == len(settings.columns) for row in rows if any(row)):
                return TextDialect(separator, settings.columns, False, 0, len(settings.columns))
            continue
        header, start = found
        data = [row for row in rows[start:] if is_data(row)]
        body = [row for row in rows[start:] if any(row)]
        if len(body) > 2 and sum(len(row) >= 3 for row in body) < len(body) / 4:
            continue  # the separator of a title, not of the records
        width = Counter(map(len, data)).most_common(1)[0][0] if data else 0
        if header is None:
            return TextDialect(
                separator, name_columns([r for r in data if len(r) == width], settings, file), False, start, width
            )
        names = rows[header]
        # A separator at the end of every record, but not of the header, adds a column with nothing in it.
        is_padded = width > len(names) and not any(cell for row in data for cell in row[len(names) :])
        return TextDialect(separator, names, True, start, width if is_padded else len(names))
    first = next(line for line in lines if line.strip())
    fix = "If it holds traces, set traces.separator and the column names; if not, leave it out of traces.paths"
    raise UnknownLayout(file, f"found no columns of times and positions; it begins {first[:60]!r}", fix)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    return [cell.strip() for cell in _split(line, separator) or line.split(separator)]


def _split(text: str, separator: str) -> list[str] | None:
    """The fields of one record; None if its quotes do not close."""
    if '"' not in text:
        return text.split(separator)
    for attempt in (text, re.sub(rf'" +(?={re.escape(separator)}|$)', '"', text)):
        with suppress(csv.Error):
            return next(csv.reader([attempt], delimiter=separator, skipinitialspace=separator != " ", strict=True))
    return None


def _single_spaced(block: bytes) -> bytes:
    block = block.replace(b"\t", b" ")
    while b"  " in block:
        block = block.replace(b"  ", b" ")
    return block.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def _parse_block(block: bytes, dialect: TextDialect, roles: Roles) -> Iterator[pl.DataFrame]:
    """Arrow is ten times faster than Python but gives up at an irregular line, so narrow down where those are."""
    if (frame := _parse_regular(block, dialect, roles)) is not None:
        yield frame
    elif len(block) > SLOW_BLOCK_BYTES and len(parts := list(cut_records(block, len(block) // 8))) > 1:
        for part in parts:
            yield from _parse_block(part, dialect, roles)
    else:
        yield _parse_lines(block, dialect, roles)


def _parse_regular(block: bytes, dialect: TextDialect, roles: Roles) -> pl.DataFrame | None:
    has_quotes = b'"' in block
    if has_quotes and f'{dialect.separator} "'.encode() in block:
        return None  # Arrow would keep quotes that follow a space
    names = [str(index) for index in range(dialect.width)]
    as_text = {str(index): pa.string() for index in roles.values()}
    as_numbers = as_text | {str(roles[role]): pa.float64() for role in NUMERIC_ROLES if role in roles}
    # What is kept or filtered on keeps its spelling.
    as_numbers |= {str(index): pa.string() for role, index in roles.items() if role not in NUMERIC_ROLES}
    for types in (as_numbers, as_text):
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
                pyarrow.csv.ParseOptions(delimiter=dialect.separator, newlines_in_values=has_quotes),
                pyarrow.csv.ConvertOptions(
                    include_columns=list(types), column_types=types, null_values=["", "NULL", "NA"], check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            continue
        if has_quotes and table.num_rows != block.count(b"\n"):
            return None  # a stray quote swallows lines without an error
        return pl.DataFrame({role: pl.Series(table[str(index)]) for role, index in roles.items()})
    return None


def _parse_lines(block: bytes, dialect: TextDialect, roles: Roles) -> pl.DataFrame:
    essential = [index for role, index in roles.items() if role in ("vehicle", "time", "date", "lon", "lat")]
    needed = 1 + max(essential or roles.values())
    width = dialect.width
    rows, malformed = [], []
    for cells in _records(block.decode().split("\n"), dialect):
        is_bad = False
        if len(cells) != width:
            if cells and not "".join(cells).strip():
                continue
            # Some writers drop empty fields at the end of a line, and some add them.
            is_bad = len(cells) < needed or bool("".join(cells[width:]).strip())
            cells = cells + [""] * (width - len(cells))
        rows.append(cells)
        malformed.append(is_bad)
    columns = {role: pl.Series([row[index] for row in rows], dtype=pl.String) for role, index in roles.items()}
    return pl.DataFrame({**columns, MALFORMED: pl.Series(malformed, dtype=pl.Boolean)})


def _records(lines: list[str], dialect: TextDialect) -> Iterator[list[str]]:
    """The fields of each record; none for a line with a stray quote, which so costs one row and no more."""
    done = 0
    for index, line in enumerate(lines):
        if index < done:
            continue
        cells = _split(line, dialect.separator)
        if cells is None:
            for end in range(index + 2, min(index + MAX_LINES_IN_A_FIELD, len(lines)) + 1):
                joined = _split("\n".join(lines[index:end]), dialect.separator)
                if joined is not None and len(joined) == dialect.width:
                    cells, done = joined, end
                    break
        yield cells or []


def _parse_end(block: bytes, previous: bytes, dialect: TextDialect, roles: Roles) -> pl.DataFrame:
    """A file's end without a line break: the last line may be whole, or cut in the middle of a number."""
    frame = _parse_lines(block, dialect, roles)
    if frame.is_empty():
        return frame
    last = _split(block.decode().rpartition("\n")[2], dialect.separator)
    earlier = _records(previous[-20_000:].decode(errors="ignore").split("\n"), dialect)
    endings = [cells[-1].strip() for cells in earlier if len(cells) == dialect.width and cells[-1].strip()]
    is_cut = last is not None and len(last) < dialect.width
    if last is not None and len(last) == dialect.width and len(endings) >= 2:
        at_end = [role for role in MAIN_ROLES if roles.get(role) == dialect.width - 1]
        is_cut = any(_looks_cut(last[-1].strip(), endings, role) for role in at_end)
    return frame.with_columns(pl.col(MALFORMED) | (is_cut & (pl.int_range(pl.len()) == pl.len() - 1)))


def _looks_cut(value: str, others: list[str], role: str) -> bool:
    """Whether a value is shorter than all before it, in a column whose values are alike in length."""
    if not value:
        return False
    whole_part = "+-0123456789" if role in ("speed", "heading", "lon", "lat") else ""
    lengths = [len(text.lstrip(whole_part)) for text in (value, *others)]
    is_regular = len(set(lengths[1:])) == 1 or len(others) >= 50
    return is_regular and lengths[0] < min(lengths[1:])
