"""Text as people save it: encodings, separators, titles above the header."""

import csv
import io
import re
from pathlib import Path

import polars as pl

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.core.text import decode_text, detect_encoding
from stc_pipeline.network.formats.columns import ALIASES, plain_name
from stc_pipeline.network.roads import Findings, listed

HEADER_WORDS = {name for names in ALIASES.values() for name in names}
HEADER_WORDS |= {"x1", "y1", "nodeid", "xcoord", "ycoord", "geometryid", "crs", "datasetname"}
MAX_TITLE_LINES = 20
MAX_CELL_CHARS = 10_000_000
NULLS = ["", "NULL", "\\N", "nan", "NaN", "n/a", "N/A", "#N/A", "#DIV/0!", "#REF!", "#VALUE!"]


def decode(data: bytes, settings: NetworkSettings, findings: Findings) -> str:
    encoding = detect_encoding(data[:4096], settings.encoding)
    try:
        text, is_guessed = decode_text(data, encoding)
    except (UnicodeDecodeError, LookupError) as error:
        raise findings.error(f"its text is not {encoding} ({error})", "Correct network.encoding") from error
    if is_guessed:  # a wrong guess can only garble names, so it is worth a warning rather than a refusal
        findings.warnings.append(
            "The text is not UTF-8 and was read as cp1252; if names look wrong, set network.encoding"
        )
        # Stored names and ids have the replacement character for the five bytes that cp1252 lacks.
        text = re.sub("[\x81\x8d\x8f\x90\x9d]", "\ufffd", text)
    return text.lstrip("\ufeff")


def read_csv(file: Path, settings: NetworkSettings, findings: Findings) -> pl.DataFrame:
    """Every cell as trimmed text, NULL where empty."""
    lines = io.StringIO(decode(file.read_bytes(), settings, findings), newline=None).readlines()
    csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL_CHARS))
    try:
        first, separator = _find_header(lines)
        reader = csv.reader(lines[first:], delimiter=separator, skipinitialspace=True)
        numbered = [(first + reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
    except csv.Error as error:
        raise findings.error(f"{file.name} cannot be read as CSV ({error})", "Export it again") from error
    if not numbered:
        raise findings.error(f"{file.name} is empty", "Export it again")
    header = [name.strip() for name in numbered[0][1]]
    width = max(index for index, name in enumerate(header) if name) + 1
    rows, ragged = [], []
    for line, row in numbered[1:]:
        is_cut_short = len(row) < width and line == len(lines) and not lines[-1].endswith("\n")
        if is_cut_short or any(cell.strip() for cell in row[len(header) :]):
            ragged.append(str(line))
        elif row != numbered[0][1]:  # files joined end to end repeat their header
            rows.append(row + [""] * (width - len(row)))
    if ragged:
        findings.warnings.append(f"{file.name}: skipped lines with too few or too many cells: {listed(ragged)}")
    if repeated := {name for name in header if header.count(name) > 1 and plain_name(name) in HEADER_WORDS}:
        raise findings.error(f"{file.name} has several columns named {listed(sorted(repeated))}", "Keep one of each")
    table = pl.DataFrame({n: pl.Series([row[i] for row in rows], dtype=pl.String) for i, n in enumerate(header) if n})
    # pandas writes whole numbers as 7.0 in a column with gaps.
    return pl.DataFrame([trimmed(column).str.replace(r"^(-?\d+)\.0$", "$1").replace(NULLS, None) for column in table])


def trimmed(column: pl.Series) -> pl.Series:
    """Without padding, and with one spelling of each accent, so that names that look the same are the same."""
    return column.str.strip_chars("\0").str.strip_chars().str.normalize("NFC")


def to_numbers(column: pl.Series) -> pl.Series:
    return (
        column.str.normalize("NFKC")
        .str.replace(",", ".", literal=True)
        .str.replace("\u2212", "-")
        .cast(pl.Float64, strict=False)
    )


def _find_header(lines: list[str]) -> tuple[int, str]:
    """The line and the separator that give the most known column names; the first line if none does."""

    def score(choice: tuple[int, str]) -> tuple[int, int, int]:
        cells = next(csv.reader([lines[choice[0]]], delimiter=choice[1]), [])
        return sum(plain_name(cell) in HEADER_WORDS for cell in cells), -choice[0], len(cells)

    choices = [(index, separator) for index in range(min(len(lines), MAX_TITLE_LINES)) for separator in ",;\t|"]
    return max(choices, key=score, default=(0, ","))
