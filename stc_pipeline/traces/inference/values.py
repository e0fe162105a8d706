"""Numbers and ids out of columns of any type."""

import unicodedata

import numpy as np
import numpy.typing as npt
import polars as pl

from stc_pipeline.traces.rows import Column

Floats = npt.NDArray[np.float64]
Ints = npt.NDArray[np.int64]
Flags = npt.NDArray[np.bool_]

_BLANKS = " \0\t\n\u00a0\u202f\u200b\ufeff"
_NO_ID = {"NULL", "null", "\\N", "#N/A"}
_NOTHING = ["", "null", "none", "nan", "na", "n/a", "#n/a", "nat", "\\n", "-"]


def text(column: pl.Series) -> pl.Series:
    return column.cast(pl.String).str.strip_chars(_BLANKS)


def numbers(column: pl.Series, *, has_hemisphere: bool = False) -> Floats:
    """NaN where there is no number. A comma is a decimal mark: no value here is written in thousands."""
    if not column.dtype.is_numeric():
        column = column.cast(pl.String)
    result = column.cast(pl.Float64, strict=False)
    if result.null_count() > column.null_count() and column.dtype == pl.String:
        odd = (result.is_null() & (column != "")).arg_true()
        if len(odd):
            spelled = (
                text(column.gather(odd)).str.normalize("NFKC").str.replace_many([",", "\u2212", "°"], [".", "-", ""])
            )
            if has_hemisphere:
                spelled = spelled.str.replace(r"^(?:[SW] ?([\d.]+)|([\d.]+) ?[SW])$", "-${1}${2}")
                spelled = spelled.str.strip_chars("NE ")
            result = result.scatter(odd, spelled.cast(pl.Float64, strict=False))
    return result.to_numpy()


def is_missing(column: pl.Series, among: Flags) -> Flags:
    """Which of the marked rows hold nothing, as against something unreadable."""
    missing = np.zeros(len(column), dtype=bool)
    if among.any():
        spelled = text(column.filter(among)).fill_null("").str.to_lowercase()
        missing[among] = spelled.is_in(_NOTHING).to_numpy()
    return missing


def _tidy_id(spelling: str) -> str:
    """Ids that look the same are the same."""
    if not spelling.isascii():
        spelling = unicodedata.normalize("NFC", spelling).replace("\u00a0", " ")
    spelling = spelling.strip(_BLANKS)
    if spelling.startswith('="') and spelling.endswith('"'):  # how exports make Excel keep leading zeros
        spelling = spelling[2:-1]
    return "" if spelling in _NO_ID else spelling


def ids(column: pl.Series) -> tuple[pl.Series, Column]:
    """The distinct ids in order, as they are spelt, and each row's position among them. "" stands for none."""
    if column.dtype.is_float():  # a gap in a column of integers often makes floats of them
        column = column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    # Tidying each distinct spelling once is far cheaper than tidying every row.
    encoded = column.cast(pl.String).rechunk().to_arrow().dictionary_encode(null_encoding="encode")
    spellings = [_tidy_id(spelling or "") for spelling in encoded.dictionary.to_pylist()]
    positions = {spelling: position for position, spelling in enumerate(sorted(set(spellings)))}
    position = np.array([positions[spelling] for spelling in spellings], dtype=np.int32)
    return pl.Series(list(positions), dtype=pl.String), position[pl.Series(encoded.indices).to_numpy()]
