"""Times in their many spellings, as microseconds since the epoch."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date

import numpy as np
import polars as pl
import pyarrow as pa

from stc_pipeline.config.traces import NUMERIC_TIME_FORMATS
from stc_pipeline.core.clock import DAY_S, US
from stc_pipeline.core.errors import InputError
from stc_pipeline.traces.inference.values import Flags, Ints, numbers, text
from stc_pipeline.traces.rows import NO_TIME
from stc_pipeline.traces.sources import date_in_name

EARLIEST_US, LATEST_US = -2_208_988_800 * US, 7_258_118_400 * US  # the years 1900 and 2200
# A bare number tells its unit only if it then falls in 1990 to 2100.
_PLAUSIBLE_US = (631_152_000 * US, 4_102_444_800 * US)
_US_PER_UNIT = {"epoch_s": 1e6, "epoch_ms": 1e3, "epoch_us": 1.0, "epoch_ns": 1e-3}
_EXCEL_EPOCH_DAYS = 25_569
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d:\d\d)?")
_NUMERIC_DATE = re.compile(r"^([0-9]{1,2})([-/.]) ?([0-9]{1,2})[-/.] ?([0-9]{4}|[0-9]{2})(?:\D|$)")
_STAMP = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?<a>\d{1,4}|[a-z]{3,9})[-/. ]+(?<b>\d{1,2}|[a-z]{3,9})[-/., ]+(?<c>\d{1,4})[t ,_]+"
    r"(?<hour>\d{1,2})[:.](?<minute>\d\d)(?:[:.](?<second>\d\d)(?:[.,](?<fraction>\d+))?)? ?(?:(?<half>[ap])\.?m\.?)?"
    r" ?(?<utc>z|utc|gmt)? ?(?:(?<sign>[-+])(?<zone_h>\d\d?):?(?<zone_m>\d\d)?)?(?: utc|\[[\w/+-]+\])?$"
)
_COMPACT = r"^((?:19|20)\d\d)-?(\d\d)-?(\d\d)[t _]?(\d\d):?(\d\d):?(\d\d)"
_COMPACT_DATE = r"^((?:19|20)\d\d)(\d\d)(\d\d)[t _]"
# A timetable's clock runs on past midnight: 24:10 is ten past twelve on the next day.
LAST_HOUR = 47


class AmbiguousDates(InputError):
    """Day and month could be either way round. Another file of the same fleet may settle it."""


def time_column(batch: pl.DataFrame) -> pl.Series:
    """The time, joined with the date where that has a column of its own."""
    time = batch["time"]
    if "date" not in batch.columns or time.dtype == pl.Datetime:
        return time
    # A workbook gives a bare time the date of its own epoch, and a bare date a midnight.
    clock = text(time).str.replace(r"^(1899-12-3[01]|1900-01-0[01]|1904-01-01)[T ]", "")
    day = text(batch["date"]).str.replace(r"[T ]00:00(:00(\.0+)?)?Z?$", "")
    is_digits = pl.col("clock").str.contains(r"^\d{6}$")
    is_clock = pl.col("clock").str.contains(r"^\d{1,2}(:\d\d|\.\d\d(\.\d\d)?$)")
    joined = (
        pl.when(is_digits)
        .then(pl.col("day") + " " + pl.col("clock").str.replace(r"(..)(..)(..)", "${1}:${2}:${3}"))
        .when(is_clock)
        .then(pl.col("day") + " " + pl.col("clock"))
        .otherwise("clock")
    )
    return pl.DataFrame({"day": day, "clock": clock}).select(joined).to_series()


def find_date_order(columns: Iterable[pl.Series], given: str, file: str) -> str | None:
    """The order of dates that do not begin with a full year, or None if there are none. Reads no more than it must."""
    named = date_in_name(file)
    dates: set[tuple[str, ...]] = set()
    example, is_harmless = "", False
    for column in columns:
        if column.dtype != pl.String:
            return None
        sample = column.gather_every(len(column) // 200 + 1) if len(column) > 200 else column
        if not dates and not any(_NUMERIC_DATE.match(value.strip()) for value in sample.to_list() if value):
            return None if given == "auto" else given
        parts = text(column.unique()).str.extract_groups(_NUMERIC_DATE.pattern).struct.unnest()
        dates.update(parts.drop_nulls().unique().rows())
        if not dates:
            continue
        first, mark, second, year = min(dates)
        example = mark.join((first, second, year))
        orders = ["dmy", "mdy", *(["ymd"] if len(year) == 2 and (mark == "-" or given == "ymd") else [])]
        readings = {order: [day for found in dates if (day := _as_date(found, order))] for order in orders}
        most = max(map(len, readings.values()))
        possible = [order for order in orders if len(readings[order]) == most]
        possible = [order for order in possible if named in readings[order]] or possible
        if given in possible:
            return given
        if given != "auto":
            cause = f"traces.date_order is {given}, but this file's dates (such as {example}) are {possible[0]}"
            raise InputError(file, cause, "Correct the setting, or remove it to have the order found in each file")
        if len(possible) == 1:
            return possible[0]
        if mark == "." and "dmy" in possible:
            return "dmy"  # nobody who writes dots puts the month first
        is_harmless = all(readings[order] == readings[possible[0]] for order in possible)  # such as 05/05/2024
    if not dates or is_harmless:
        return None
    fix = "Set traces.date_order to dmy (day first), mdy (month first) or ymd"
    raise AmbiguousDates(file, f"a date such as {example} is ambiguous: day and month could be either way round", fix)


def _as_date(parts: tuple[str, ...], order: str) -> date | None:
    fields = dict(zip(order, (int(parts[0]), int(parts[2]), int(parts[3])), strict=True))
    with suppress(ValueError):
        return date(fields["y"] + (2000 if fields["y"] < 100 else 0), fields["m"], fields["d"])
    return None


def parse_times(
    column: pl.Series, time_format: str, order: str | None, *, is_workbook: bool = False
) -> tuple[Ints, Flags]:
    """Each row's time (NO_TIME if unreadable), and whether that is a wall-clock reading which still needs a zone."""
    if isinstance(column.dtype, pl.Datetime):
        times, is_wall = _microseconds(column), np.full(len(column), column.dtype.time_zone is None)
    elif time_format in NUMERIC_TIME_FORMATS:
        times, is_wall = _from_numbers(column, time_format), np.full(len(column), time_format == "excel")
    elif time_format != "auto":
        pattern = time_format.replace(".%f", "%.f")  # Python's spelling of fractions
        parsed = text(column).str.to_datetime(pattern, time_unit="us", strict=False)
        times, is_wall = _microseconds(parsed), np.full(len(column), not re.search(r"%[:#]*z|%s|%\+|Z$", pattern))
    else:
        times, is_wall = _parse_any(column, order, is_workbook)
    times[(times < EARLIEST_US) | (times > LATEST_US)] = NO_TIME
    return times, is_wall & (times != NO_TIME)


def _parse_any(column: pl.Series, order: str | None, is_workbook: bool) -> tuple[Ints, Flags]:
    """A quick pass for the commonest spelling, then a thorough one for the rows that it leaves."""
    middle = str(column[len(column) // 2]) if len(column) else ""
    if column.dtype == pl.String and (iso := _ISO.fullmatch(middle)):
        times, is_wall = _from_iso(column, iso), np.full(len(column), not iso[3])
    elif column.dtype.is_numeric() or middle.replace(".", "").isdecimal():
        times, is_wall = _from_numbers(column, "auto"), np.zeros(len(column), dtype=bool)
    else:
        times, is_wall = np.full(len(column), NO_TIME), np.zeros(len(column), dtype=bool)
    if (left := times == NO_TIME).any():
        spelled = column.filter(left).cast(pl.String).fill_null("")
        distinct = spelled.unique()
        found, is_local = _from_text(distinct, order)
        for unit in ("auto", "excel") if is_workbook else ("auto",):
            if (unread := found == NO_TIME).any():
                found[unread], is_local[unread] = _from_numbers(distinct.filter(unread), unit), unit == "excel"
        position = spelled.cast(pl.Enum(distinct)).to_physical().to_numpy()
        times[left], is_wall[left] = found[position], is_local[position]
    return times, is_wall


def _from_iso(column: pl.Series, example: re.Match[str]) -> Ints:
    """Arrow is four times faster than Polars but gives up at the first bad value, so it gets only the likely ones."""
    times = np.full(len(column), NO_TIME)
    is_likely = column.str.len_bytes().fill_null(0).to_numpy() >= len("2024-05-06T07:08:09") + len(example[3] or "")
    with suppress(pa.ArrowInvalid):
        likely = column if is_likely.all() else column.filter(is_likely)
        parsed = likely.to_arrow().cast(pa.timestamp("us", "UTC" if example[3] else None))
        times[is_likely] = pl.Series(parsed.cast(pa.int64())).to_numpy()
        return times
    zone = {None: "", "Z": "Z"}.get(example[3], "%:z")
    pattern = f"%Y-%m-%d{example[1]}%H:%M:%S%.f{zone}"
    return _microseconds(column.str.to_datetime(pattern, time_unit="us", strict=False))


def _microseconds(column: pl.Series) -> Ints:
    return column.dt.epoch("us").fill_null(NO_TIME).to_numpy(writable=True)


def _from_numbers(column: pl.Series, unit: str) -> Ints:
    values = numbers(column)
    low, high = _PLAUSIBLE_US if unit in ("auto", "excel") else (EARLIEST_US, LATEST_US)
    times = np.full(len(values), NO_TIME)
    with np.errstate(over="ignore", invalid="ignore"):
        if unit == "excel":
            readings: Iterable[np.ndarray] = [np.round((values - _EXCEL_EPOCH_DAYS) * DAY_S, 2) * US]
        else:
            readings = (values * factor for name, factor in _US_PER_UNIT.items() if unit in ("auto", name))
        for reading in readings:
            fits = (reading >= low) & (reading <= high)
            times[fits] = np.rint(reading[fits])
            if fits.all():
                break
    return times


def _from_text(column: pl.Series, order: str | None) -> tuple[Ints, Flags]:
    spelled = text(column).str.to_lowercase().str.replace_all(r"\s+", " ")
    spelled = spelled.str.replace(_COMPACT, "${1}-${2}-${3} ${4}:${5}:${6}").str.replace(
        _COMPACT_DATE, "${1}-${2}-${3} "
    )
    parts = spelled.str.extract_groups(_STAMP).struct.unnest()

    def field(name: str) -> Ints:
        return parts[name].cast(pl.Int64, strict=False).fill_null(0).to_numpy()

    def month_by_name(name: str) -> Ints:
        months = parts[name].str.head(3).replace_strict(_MONTHS, range(1, 13), default=0, return_dtype=pl.Int64)
        return months.fill_null(0).to_numpy()

    a, b, c, a_name, b_name = field("a"), field("b"), field("c"), month_by_name("a"), month_by_name("b")
    is_ymd = (a > 31) | ((order == "ymd") & (a_name == 0))
    is_mdy = ~is_ymd & (b_name == 0) & ((a_name > 0) | (order == "mdy"))
    is_dmy = ~is_ymd & ~is_mdy & ((b_name > 0) | (order == "dmy") | (a == b))
    year, day = np.where(is_ymd, a, c), np.where(is_ymd, c, np.where(is_mdy, b, a))
    year = year + np.where(year < 70, 2000, np.where(year < 100, 1900, 0))
    month = np.where(is_mdy, a + a_name, b + b_name)
    month_start = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = month_start.astype("datetime64[D]") + (day - 1)

    hour, minute, second = field("hour"), field("minute"), field("second")
    half = parts["half"].fill_null("")
    is_12_hour = (half != "").to_numpy()
    is_valid = (is_ymd | is_mdy | is_dmy) & (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == month_start)
    is_valid &= (hour <= np.where(is_12_hour, 12, LAST_HOUR)) & (minute < 60) & (second <= 60)
    is_valid &= (field("zone_h") <= 14) & (field("zone_m") < 60)
    hour = np.where(is_12_hour, hour % 12 + 12 * (half == "p").to_numpy(), hour)
    offset_min = (field("zone_h") * 60 + field("zone_m")) * np.where(parts["sign"].eq_missing("-").to_numpy(), -1, 1)
    seconds = days.astype(np.int64) * DAY_S + hour * 3600 + (minute - offset_min) * 60 + second
    fraction = parts["fraction"].fill_null("").str.pad_end(6, "0").str.head(6).cast(pl.Int64, strict=False)
    times = np.where(is_valid, seconds * US + fraction.fill_null(0).to_numpy(), NO_TIME)
    return times, (parts["utc"].is_null() & parts["sign"].is_null()).to_numpy(writable=True)
