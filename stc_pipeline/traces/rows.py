"""The shape of a parsed row, and the reasons for refusing one."""

from enum import IntEnum

import polars as pl

NO_TIME = -(2**63)
NO_DAY = -(2**31)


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


REASON_NAMES = pl.Series("reason", [reason.name.lower() for reason in Reason])

# A missing number is NaN, so that columns pass to NumPy without a copy. `speed` is still in the file's unit.
SCHEMA = pl.Schema(
    {
        "vehicle": pl.String(),
        "time_us": pl.Int64(),
        "lon": pl.Float64(),
        "lat": pl.Float64(),
        "speed": pl.Float32(),
        "heading": pl.Float32(),
        "row": pl.Int64(),
        "reason": pl.UInt8(),
    }
)


def vehicle_ranks(vehicles: pl.Series) -> pl.Series:
    """Integers in the byte order of the ids, which sort many times faster than text."""
    return vehicles.cast(pl.Enum(vehicles.unique().sort())).to_physical()
