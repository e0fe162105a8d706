"""Numbers and ids out of columns of any type."""

import unicodedata

import numpy as np
import numpy.typing as npt
import polars as pl

from stc_pipeline.core.numbers import BLANKS, as_numbers
from stc_pipeline.traces.inference.columns import unit_in_name
from stc_pipeline.traces.inference.units import KMH_PER_UNIT
from stc_pipeline.traces.rows import CERTAIN, SUSPECT, VOID, Column

Floats = npt.NDArray[np.float64]
Ints = npt.NDArray[np.int64]
Flags = npt.NDArray[np.bool_]

_NO_ID = {"NULL", "null", "\\N", "#N/A"}
_NO_FIX = ["false", "f", "no", "n", "0", "v", "void", "invalid", "none", "nofix", "nogps", "lost"]
_WITH_UNIT = r"^(\d+(?:[.,]\d+)?)\s*([A-Za-z][A-Za-z/]{1,7})$"
_NOTHING = ["", "null", "none", "nan", "na", "n/a", "#n/a", "nat", "\\n", "-"]


def text(column: pl.Series) -> pl.Series:
    return column.cast(pl.String).str.strip_chars(BLANKS)


def numbers(column: pl.Series, *, has_hemisphere: bool = False) -> Floats:
    """NaN where there is no number."""
    return as_numbers(column, has_hemisphere=has_hemisphere).to_numpy()


def amounts(column: pl.Series) -> Floats:
    """Metres or seconds, which may have their unit after them."""
    return numbers(text(column).str.replace(r"(\d)\s*[A-Za-z]{1,7}$", "${1}") if column.dtype == pl.String else column)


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
    spelling = spelling.strip(BLANKS)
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


def labels(column: pl.Series) -> pl.Series:
    """Tidied like ids; NULL for none."""
    distinct, position = ids(column)
    return distinct.replace("", None).gather(position)


def doubts(column: pl.Series, role: str) -> Column:
    """What a flag, a status or a count of satellites says against each row's fix."""
    distinct, position = ids(column)
    words = distinct.str.to_lowercase().str.replace_all(r"[ _-]|\.0$", "")
    if role == "satellites":
        return np.where(words == "0", SUSPECT, 0).astype(np.uint8)[position]
    if role == "estimated":
        return np.where(words.is_in(["true", "t", "yes", "y", "1"]), CERTAIN, 0).astype(np.uint8)[position]
    if role == "status":  # its V may also be a vacant taxi, which the positions will show
        is_of_fix = words.is_in(["", "a", "v"]).all()
        is_void = words.is_in(["void", "invalid", "nofix", "nogps"]) | ((words == "v") & is_of_fix)
        return np.where(is_void, SUSPECT, 0).astype(np.uint8)[position]
    # In NMEA's modes of a fix, 1 is none, and 2 and 3 are dimensions.
    is_mode = "3" in words and words.is_in(["", "0", "1", "2", "3"]).all()
    return np.where(words.is_in(_NO_FIX), VOID, np.where(words == "1", SUSPECT * is_mode, 0)).astype(np.uint8)[position]


def with_hemisphere(degrees: Floats, side: pl.Series) -> Floats:
    """A letter in a column of its own gives the sign."""
    is_negative = text(side).str.to_uppercase().str.head(1).is_in(["S", "W"]).fill_null(False).to_numpy()
    return np.where(is_negative, -np.abs(degrees), degrees)


def from_minutes(value: Floats) -> Floats:
    """NMEA writes 45 degrees and 4.2 minutes as 4504.2."""
    with np.errstate(invalid="ignore"):
        degrees, minutes = np.divmod(np.abs(value), 100)
    return np.where(minutes < 60, np.sign(value) * (degrees + minutes / 60), value)


def speeds_with_units(column: pl.Series) -> Floats | None:
    """In km/h, if values such as "37 km/h" name their own unit."""
    if column.dtype != pl.String or not text(column.drop_nulls().head(200)).str.contains(_WITH_UNIT).any():
        return None
    parts = text(column).str.extract_groups(_WITH_UNIT).struct.unnest()
    units = {unit: unit_in_name(unit) for unit in parts["2"].drop_nulls().unique()}
    factors = {spelt: KMH_PER_UNIT[unit] for spelt, unit in units.items() if unit}
    if not factors:
        return None
    factor = parts["2"].replace_strict(factors, default=None, return_dtype=pl.Float64).to_numpy()
    return np.asarray(numbers(parts["1"]) * factor)
