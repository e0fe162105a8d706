"""Parsed rows, and the reasons for refusing one."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
import numpy.typing as npt
import polars as pl

Column = npt.NDArray[Any]

NO_TIME = -(2**63)
NO_DAY = -(2**31)
OFFSET = "offset_us"
# The columns that all rows have and the numbers that only some files give, with types as Arrow and DuckDB name them.
COLUMNS = {"vehicle": "string", "time_us": "int64", "lon": "double", "lat": "double", "speed": "float"}
COLUMNS |= {"heading": "float", "row": "int64", "reason": "uint8"}
OPTIONAL_COLUMNS = {"doubt": "uint8", "error_m": "float", "clock_s": "int32"}
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Reason(IntEnum):
    """In lower case, the values of `rejected_records.reason`."""

    NONE = 0
    MALFORMED_ROW = 1
    MISSING_TIME = 2
    BAD_TIME = 3
    AMBIGUOUS_TIME = 4
    NONEXISTENT_TIME = 5
    OUTSIDE_SPAN = 6
    MISSING_VEHICLE = 7
    MISSING_POSITION = 8
    BAD_POSITION = 9
    ZERO_POSITION = 10
    POSITION_OUT_OF_RANGE = 11
    DUPLICATE = 12
    IMPOSSIBLE_JUMP = 13
    FILTERED = 14
    NO_FIX = 15
    STALE_POSITION = 16
    EXACT_REPEAT = 17  # shown as a duplicate, like a second place at one time
    FUTURE_TIME = 18
    INACCURATE = 19
    LATE_STAMP = 20
    OLD_POSITION = 21


REASON_NAMES = pl.Series("reason", [reason.name.lower() for reason in Reason]).replace("exact_repeat", "duplicate")
# These come of the user's choice or of polling, and say nothing against the feed.
HARMLESS = (Reason.FILTERED, Reason.STALE_POSITION, Reason.EXACT_REPEAT)
# Values of the column `doubt`: a sign that there may have been no fix; a flag that says so, unless the tracker does not
# keep it up; and a flag that is believed whatever the positions do.
SUSPECT, VOID, CERTAIN = 1, 2, 3


@dataclass(frozen=True)
class Rows:
    """Plain arrays, which cost little for a file of ten rows and for one of ten million.

    `vehicle` is a position in `ids`, which are distinct and sorted, so rows sort by vehicle without touching text.
    The other columns are `time_us`, `lon`, `lat`, `speed` (still in the file's unit) and `heading`, which are NaN
    if missing, `row` and `reason`. Some files add `doubt`, `error_m` and `clock_s`, which are 0 if missing. `texts`
    are such as the trip and the user's kept columns.
    """

    ids: pl.Series
    columns: dict[str, Column]
    texts: dict[str, pl.Series] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self["vehicle"])

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    def take(self, which: slice | Column) -> "Rows":
        rows = np.flatnonzero(which) if not isinstance(which, slice) and which.dtype == bool else which
        texts = {name: column[rows] for name, column in self.texts.items()}
        return Rows(self.ids, {name: column[rows] for name, column in self.columns.items()}, texts)

    def replace(self, **columns: Column) -> "Rows":
        return Rows(self.ids, self.columns | columns, self.texts)

    def by_vehicle(self) -> Column:
        """The order that sorts rows by vehicle and otherwise leaves them as they are."""
        # NumPy sorts small integers by radix, several times faster.
        return np.argsort(self["vehicle"].astype(np.min_scalar_type(len(self.ids))), kind="stable")

    def digest(self) -> int:
        """The sum of a hash of each row, which so does not depend on their order."""
        mixed = _checksums(self.ids)[self["vehicle"]]
        coded = {name: ranked(name + "=" + column.fill_null("")) for name, column in self.texts.items()}
        texts = {f"text {name}": _checksums(distinct)[position] for name, (distinct, position) in coded.items()}
        for name, column in (self.columns | texts).items():
            if name != "vehicle":
                mixed ^= column.view(f"u{column.itemsize}")
                mixed *= _MIXER
                mixed ^= mixed >> np.uint64(32)
        return int(mixed.sum())

    def to_frame(self) -> pl.DataFrame:
        return pl.DataFrame({**self.columns, "vehicle": self.ids.gather(self["vehicle"]), **self.texts})


def _checksums(names: pl.Series) -> Column:
    return np.array([zlib.crc32(name.encode()) for name in names.to_list()], dtype=np.uint64)


def no_text(size: int) -> pl.Series:
    return pl.repeat(None, size, dtype=pl.String, eager=True)


def from_frame(frame: pl.DataFrame, ids: pl.Series | None = None) -> Rows:
    """The column `vehicle` holds the ids, or positions in `ids` if those are given."""
    ids, vehicle = ranked(frame["vehicle"]) if ids is None else (ids, frame["vehicle"].cast(pl.Int32).to_numpy())
    texts = {column.name: column for column in frame.drop("vehicle") if column.dtype == pl.String}
    numbers = [name for name in frame.columns if name not in texts]
    return Rows(ids, {name: vehicle if name == "vehicle" else frame[name].to_numpy() for name in numbers}, texts)


def ranked(names: pl.Series) -> tuple[pl.Series, Column]:
    """The distinct names in order, and each name's position among them."""
    distinct = names.unique().sort()
    return distinct, names.cast(pl.Enum(distinct)).to_physical().to_numpy().astype(np.int32)


def concat(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    ids, position = ranked(pl.concat([part.ids for part in parts]))
    starts = np.cumsum([0, *(len(part.ids) for part in parts)])
    parts = [
        part.replace(vehicle=position[start:][part["vehicle"]]) for part, start in zip(parts, starts, strict=False)
    ]
    columns = {
        name: np.concatenate([p[name] if name in p.columns else np.zeros(len(p), np.uint8) for p in parts])
        for name in dict.fromkeys(name for part in parts for name in part.columns)
    }
    texts = {
        name: pl.concat([p.texts[name] if name in p.texts else no_text(len(p)) for p in parts], rechunk=True)
        for name in dict.fromkeys(name for part in parts for name in part.texts)
    }
    return Rows(ids, columns, texts)
