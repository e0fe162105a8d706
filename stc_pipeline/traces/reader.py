"""One source file, of any format, as batches of uniform rows."""

import errno
import re
from collections import Counter
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import polars as pl

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.clock import US
from stc_pipeline.core.errors import InputError, StcError
from stc_pipeline.traces.formats.detect import open_tables
from stc_pipeline.traces.formats.points import with_point_columns
from stc_pipeline.traces.formats.streams import Member, members
from stc_pipeline.traces.formats.table import MALFORMED, TraceTable
from stc_pipeline.traces.inference import values
from stc_pipeline.traces.inference.columns import Roles, assign_roles, is_swapped, plain, rank, unit_in_name
from stc_pipeline.traces.inference.coordinates import to_wgs84
from stc_pipeline.traces.inference.times import find_date_order, parse_times, time_column
from stc_pipeline.traces.inference.zones import count_steps, settle_repeated_hour, to_instants
from stc_pipeline.traces.rows import NO_TIME, Reason, Rows, from_frame
from stc_pipeline.traces.sources import date_in_name, stem

SNAPSHOT_ROWS, SNAPSHOT_US = 50_000, 180 * US
ROUNDING_ROWS = 20_000
ROUNDED_NUMBER = re.compile(r"\d[.,]\d+[eE]\+\d\d")


class Unavailable(InputError):
    """The system would not hand the file over. That says nothing of its content, so it is tried again."""


@dataclass(eq=False)
class Reading:
    """What was understood of one table in a source, filled in while it is read."""

    name: str
    format: str
    names: list[str]
    has_header: bool
    roles: Roles
    vehicle: str | None  # the id, where it comes from the file's name
    timezone: str
    date_order: str | None = None
    time_example: tuple[str, int] | None = None
    position_example: tuple[float, float] | None = None  # a typical one, as the file has it
    has_wall_times: bool = False
    n_rows: int = 0
    n_speeds: int = 0
    faults: Counter[int] = field(default_factory=Counter)
    examples: dict[int, tuple[int, str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def column(self, role: str) -> str:
        return self.names[self.roles[role]]

    @property
    def named_unit(self) -> str | None:
        return unit_in_name(self.column("speed")) if "speed" in self.roles else None


def read_source(
    path: Path, name: str, settings: TraceSettings, timezone: str
) -> Generator[tuple[Reading, Rows], None, None]:
    """Every data row, with its reason if it is refused. Whatever is wrong with the file becomes an InputError."""
    n_rows = 0
    try:
        for member in members(path, name, settings):
            for table in open_tables(member, settings):
                table = with_point_columns(table, settings)
                reading = _describe(member.name, table, settings, timezone)
                for rows in _read_table(member, table, reading, settings, n_rows):
                    yield reading, rows
                check_faults(reading, settings)
                n_rows += reading.n_rows
    except (StcError, MemoryError):
        raise
    except (Exception, pl.exceptions.PanicException) as error:  # each library has its own errors for a damaged file
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise unavailable(name, error) from error
        detail = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(name, f"it is damaged or cut short ({detail})", "Copy or export it again") from error


def unavailable(name: str, error: OSError) -> Unavailable:
    return Unavailable(name, f"it cannot be read ({error.strerror})", "Check that it is there and that you may read it")


def _describe(name: str, table: TraceTable, settings: TraceSettings, timezone: str) -> Reading:
    roles = assign_roles(table.names, settings, name)
    is_utc = table.is_utc or bool(re.search("utc|gmt", plain(table.names[roles["time"]])))
    zone = "UTC" if is_utc else settings.timezone or timezone
    vehicle = None if "vehicle" in roles else _vehicle_in_name(name, settings)
    return Reading(name, table.format, table.names, table.has_header, roles, vehicle, zone)


def _vehicle_in_name(name: str, settings: TraceSettings) -> str:
    if settings.vehicle_pattern:
        if (match := re.search(settings.vehicle_pattern, name)) and match[1]:
            return match[1]
        raise InputError(name, "traces.vehicle_pattern finds no vehicle id in its path", "Correct the pattern")
    folders = name.split("/")[:-1]
    for key, equals, value in (folder.partition("=") for folder in folders):
        if equals and rank(key, "vehicle") is not None:
            return unquote(value)  # a partitioned data set, such as vehicle_id=007/part-0.parquet
    is_only_a_date = date_in_name(stem(name)) and re.fullmatch(r"[\d_.-]{8,10}", stem(name))
    return stem(folders[-1]) if is_only_a_date and folders else stem(name)


def _read_table(
    member: Member, table: TraceTable, reading: Reading, settings: TraceSettings, rows_before: int
) -> Iterator[Rows]:
    batches = _filled(table.read(reading.roles))
    if (first := next(batches, None)) is None:
        return
    is_read_on = False

    def time_columns() -> Iterator[pl.Series]:
        nonlocal is_read_on
        yield time_column(first)
        is_read_on = True
        yield from map(time_column, batches)

    if settings.time_format == "auto":
        reading.date_order = find_date_order(time_columns(), settings.date_order, reading.name)
    repeated_hour, steps, is_garbled = [], np.zeros(2, dtype=np.int64), False
    for batch in _filled(table.read(reading.roles)) if is_read_on else chain([first], batches):
        rows, later_us = _normalise(batch, reading, settings, table.is_workbook, rows_before)
        if reading.n_rows == len(rows):
            _check_for_rounding(rows, reading)
        if settings.vehicle_column is None and reading.vehicle is None:
            _refuse_row_numbers(rows, reading)
        if member.is_encoding_guessed and "vehicle" in reading.roles and not is_garbled:
            # The second byte of an East Asian letter can be a backslash or a bar, which breaks its row.
            is_garbled = not "".join(rows.ids).isascii() or Reason.MALFORMED_ROW in reading.faults
            if is_garbled:
                reading.warnings.append(
                    "it is not UTF-8 and was read as Windows-1252. If vehicle ids look wrong or rows are rejected as "
                    "malformed, set traces.encoding"
                )
        if (is_repeated := (later_us > rows["time_us"]) & (rows["reason"] == 0)).any():
            steps += count_steps(rows.to_frame())
            repeated_hour.append(rows.replace(later_us=later_us).take(is_repeated).to_frame())
            rows = rows.take(~is_repeated)
        yield rows
    if repeated_hour:
        rows = from_frame(settle_repeated_hour(pl.concat(repeated_hour), *steps.tolist()))
        if unplaced := (rows["reason"] == Reason.AMBIGUOUS_TIME).sum():
            reading.warnings.append(
                f"{unplaced:,} rows lie in the hour that the clock shows twice, and their order does not tell in "
                "which pass; they are rejected. Times with an offset, or in UTC, avoid this"
            )
        yield rows


def _check_for_rounding(rows: Rows, reading: Reading) -> None:
    """A spreadsheet saves what it shows: long numbers to six digits, and times to the minute."""
    if rounded := next(filter(ROUNDED_NUMBER.fullmatch, rows.ids.to_list()), None):
        cause = f"its vehicle ids were rounded as numbers, such as {rounded}, which merges vehicles"
        raise InputError(reading.name, cause, "Export it again with the ids as text")
    good = np.flatnonzero(rows["reason"] == 0)[:ROUNDING_ROWS]
    if len(good) >= 20 and np.gcd.reduce(rows["time_us"][good]) >= 60 * US:
        fixes = rows.take(good).to_frame().unique(["vehicle", "time_us", "lon", "lat"])
        if fixes.n_unique(["vehicle", "time_us"]) < 0.8 * fixes.height:
            reading.warnings.append(
                "its times are rounded to a minute or more, so a vehicle is in several places at once, and all but "
                "one of those rows are rejected as duplicates. Export it again with the seconds"
            )


def _refuse_row_numbers(rows: Rows, reading: Reading) -> None:
    """A column called just `id` differs in every row of a snapshot too, but a snapshot's times lie close together."""
    if plain(reading.column("vehicle")) != "id" or len(rows.ids) < len(rows):
        return
    times = rows["time_us"][rows["time_us"] != NO_TIME]
    if len(times) > SNAPSHOT_ROWS or (len(times) >= 20 and np.ptp(np.percentile(times, [25, 75])) > SNAPSHOT_US):
        cause = f"the column {reading.column('vehicle')!r} differs in every row, so it may number the rows"
        fix = 'Set traces.vehicle_column to the column of vehicle ids, or to "" to take the id from the file name'
        raise InputError(reading.name, cause, fix)


def _filled(batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Without blank rows, which are not data and get no number."""
    for batch in batches:
        time = batch["time"]
        if time.has_nulls() or (time.dtype == pl.String and len(time) and time.str.len_bytes().to_numpy().min() < 5):
            is_blank = pl.all_horizontal(pl.exclude(MALFORMED).cast(pl.String).str.strip_chars().fill_null("") == "")
            batch = batch.filter(~is_blank | (pl.col(MALFORMED) if MALFORMED in batch.columns else False))
        if batch.height:
            yield batch


def _normalise(
    batch: pl.DataFrame, reading: Reading, settings: TraceSettings, is_workbook: bool, rows_before: int
) -> tuple[Rows, values.Ints]:
    """The rows, and the later of the two instants that each time can mean."""
    size = batch.height
    row = np.arange(size) + rows_before + reading.n_rows + 1
    reason = np.zeros(size, dtype=np.uint8)
    reading.n_rows += size

    def refuse(where: values.Flags, why: Reason, *shown: pl.Series) -> None:
        if where.any() and len(hit := np.flatnonzero(where & (reason == 0))):
            reason[hit] = why
            reading.faults[why] += len(hit)
            example = ", ".join(repr(str(column[int(hit[0])])[:40]) for column in shown)
            reading.examples.setdefault(why, (int(row[hit[0]]), example))

    if MALFORMED in batch.columns:
        refuse(batch[MALFORMED].to_numpy(), Reason.MALFORMED_ROW)

    spelled = time_column(batch)
    times, is_wall = parse_times(spelled, settings.time_format, reading.date_order, is_workbook=is_workbook)
    refuse(values.is_missing(spelled, times == NO_TIME), Reason.MISSING_TIME)
    refuse(times == NO_TIME, Reason.BAD_TIME, spelled)
    later = times
    if is_wall.any():
        reading.has_wall_times = True
        later = times.copy()
        times[is_wall], later[is_wall] = to_instants(times[is_wall], reading.timezone)
        refuse(later < times, Reason.NONEXISTENT_TIME, spelled)
    if reading.time_example is None and len(good := np.flatnonzero(reason == 0)):
        reading.time_example = (str(spelled[int(good[0])]), int(times[good[0]]))

    if reading.vehicle is None:
        ids, vehicle = values.ids(batch["vehicle"])
    else:
        ids, vehicle = pl.Series([reading.vehicle]), np.zeros(size, dtype=np.int32)
    if ids[0] == "":
        refuse(vehicle == 0, Reason.MISSING_VEHICLE)

    x, y = (values.numbers(batch[role], has_hemisphere=True) for role in ("lon", "lat"))
    no_x, no_y = np.isnan(x), np.isnan(y)
    refuse(values.is_missing(batch["lon"], no_x) | values.is_missing(batch["lat"], no_y), Reason.MISSING_POSITION)
    refuse(no_x | no_y, Reason.BAD_POSITION, batch["lon"], batch["lat"])
    refuse((x == 0) & (y == 0), Reason.ZERO_POSITION)
    if reading.position_example is None and len(good := np.flatnonzero(reason == 0)):
        reading.position_example = (float(np.median(x[good])), float(np.median(y[good])))
    lon, lat = to_wgs84(x, y, settings)
    refuse(~((np.abs(lon) <= 180) & (np.abs(lat) <= 90)), Reason.POSITION_OUT_OF_RANGE, batch["lon"], batch["lat"])

    speed, heading = _optional(batch, "speed", 1e6, reading), _optional(batch, "heading", 360, reading)
    heading[heading == 360] = 0
    reading.n_speeds += int(np.count_nonzero(~np.isnan(speed)))
    if reason.any():  # a refused position is never used, and would keep the others from being stored compactly
        lon, lat = np.where(reason == 0, lon, 0), np.where(reason == 0, lat, 0)
    fixes = {"vehicle": vehicle, "time_us": times, "lon": lon, "lat": lat, "speed": speed, "heading": heading}
    return Rows(ids, fixes | {"row": row, "reason": reason}), later


def _optional(batch: pl.DataFrame, role: str, largest: float, reading: Reading) -> np.ndarray:
    """A speed or heading. Values that cannot be one, such as -1, are a device's way to say that it has none."""
    if role not in batch.columns:
        return np.full(batch.height, np.nan, dtype=np.float32)
    found = values.numbers(batch[role])
    unread = np.isnan(found)
    if unread.mean() > 0.5 and (unread & ~values.is_missing(batch[role], unread)).mean() > 0.5:
        warning = f"the column {reading.column(role)!r} does not hold plain numbers, so its {role}s are ignored"
        if warning not in reading.warnings:
            reading.warnings.append(warning)
    return np.where((found >= 0) & (found <= largest), found, np.nan).astype(np.float32)


def check_faults(reading: Reading, settings: TraceSettings) -> None:
    """A fault in most rows is not bad data but a wrong reading of the file."""
    if reading.position_example:
        x, y = reading.position_example
        is_mostly_out = reading.faults[Reason.POSITION_OUT_OF_RANGE] > reading.n_rows / 2
        if is_swapped(x, y, settings) or (is_mostly_out and abs(x) <= 90 < abs(y) <= 180):
            cause = f"latitude and longitude are swapped: it has longitudes near {x:.3f} and latitudes near {y:.3f}"
            raise InputError(reading.name, cause, _swap_fix(reading))
    for why, count in reading.faults.items():
        if count <= reading.n_rows / 2:
            continue
        row, example = reading.examples[why]
        if why == Reason.MALFORMED_ROW and count > 1:
            cause = f"most rows, such as row {row}, do not have its {len(reading.names)} columns"
            fix = "Check traces.separator; values that contain the separator, such as decimal commas, need quotes"
        elif why == Reason.BAD_TIME:
            cause = (
                f"most times in the column {reading.column('time')!r} cannot be read, such as {example} in row {row}"
            )
            fix = (
                'Set traces.time_format (such as "%d/%m/%Y %H:%M:%S", "epoch_s", or "excel" for a spreadsheet\'s day '
                "numbers), traces.time_column or traces.date_column"
            )
        elif why == Reason.BAD_POSITION:
            cause = f"most positions are not decimal numbers, such as {example} in row {row}"
            fix = "Check traces.lon_column and traces.lat_column"
        elif why == Reason.POSITION_OUT_OF_RANGE and reading.faults.total() == reading.n_rows:
            # With some in range, the others are a device's code for having no fix, such as 181 and 91.
            cause = f"its positions are not in {settings.crs}, such as {example} in row {row}"
            fix = 'If they are projected, set traces.crs to their EPSG code, such as "EPSG:25833"'
        elif why in (Reason.MISSING_TIME, Reason.MISSING_VEHICLE) and count == reading.n_rows > 1:
            role = "time" if why == Reason.MISSING_TIME else "vehicle"
            cause = f"the column {reading.column(role)!r} is empty"
            fix = f"Set traces.{role}_column to another column, or leave the file out of traces.paths"
        else:
            continue
        raise InputError(reading.name, cause, fix)


def _swap_fix(reading: Reading) -> str:
    lon, lat = (reading.column(role) if reading.has_header else reading.roles[role] + 1 for role in ("lon", "lat"))
    return f"Set traces.lon_column to {lat!r} and traces.lat_column to {lon!r}"
