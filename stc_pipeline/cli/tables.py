"""Rows on stdout, as a table, CSV or JSON."""

import csv
import json
import math
import re
import sys
from collections.abc import Iterable, Sequence
from datetime import date, time
from decimal import Decimal
from enum import StrEnum
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stc_pipeline.cli.common import say
from stc_pipeline.core.spreadsheets import CONTROL, FORMULA
from stc_pipeline.core.units import in_miles

if TYPE_CHECKING:
    import polars as pl

TABLE_ROWS = 1000


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


FormatOption = Annotated[Format, typer.Option("--format", help="How to print the rows.")]


def print_rows(names: Sequence[str], rows: Iterable[Sequence[Any]], style: Format) -> None:
    if style == Format.csv:
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(names)
        writer.writerows([_text(value) for value in row] for row in rows)
    elif style == Format.json:
        # An object cannot hold a name twice, as `select *` over a join would have it.
        keys = [f"{name}_{n}" if (n := names[:at].count(name)) else name for at, name in enumerate(names)]
        sys.stdout.write("[")
        for number, row in enumerate(rows):
            record = dict(zip(keys, map(_plain, row), strict=True))
            sys.stdout.write((",\n" if number else "") + json.dumps(record, ensure_ascii=False))
        print("]")
    else:
        _print_table(names, list(islice(rows, TABLE_ROWS + 1)))


def print_frame(rows: "pl.DataFrame", style: Format, is_in_miles: bool = False) -> None:
    """For the rows of a command's own, whose names end in their units."""
    names, values = rows.columns, rows.rows()
    if style == Format.table and is_in_miles:
        values = [tuple(in_miles(*cell)[1] for cell in zip(names, row, strict=True)) for row in values]
        names = [in_miles(name, None)[0] for name in names]
    if style == Format.csv:
        values = [tuple(inert(" ".join(v) if isinstance(v, list) else v) for v in row) for row in values]
    print_rows(names, values, style)


def inert(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running what follows it."""
    return re.sub(CONTROL, r"'\1", re.sub(FORMULA, r"\1'\2", value)) if isinstance(value, str) else value


def _plain(value: Any) -> Any:
    """A value that JSON can hold."""
    if isinstance(value, float | Decimal):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bytes):
        return value.hex()
    return value if value is None or isinstance(value, str | int) else str(value)


def _text(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    return value.hex() if isinstance(value, bytes) else value


def _print_table(names: Sequence[str], rows: list[Sequence[Any]]) -> None:
    def cell(value: Any) -> str:
        text = "NULL" if value is None else f"{value:.10g}" if isinstance(value, float) else str(_text(value))
        # A street name must not be able to move the cursor or clear the screen.
        return "".join(letter if letter.isprintable() else " " for letter in text)

    lines = [[cell(value) for value in row] for row in (names, *rows[:TABLE_ROWS])]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    is_number = [any(isinstance(row[at], int | float | Decimal) for row in rows) for at in range(len(names))]
    for line in (lines[0], ["-" * width for width in widths], *lines[1:]):
        cells = zip(line, widths, is_number, strict=True)
        print("  ".join(text.rjust(width) if right else text.ljust(width) for text, width, right in cells).rstrip())
    if len(rows) > TABLE_ROWS:
        say(f"Only the first {TABLE_ROWS:,} rows are shown; --format csv gives them all.")
