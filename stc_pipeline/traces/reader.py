"""One source file, of any format, as batches of uniform rows."""

import errno
import gzip
import io
import re
import zlib
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import polars as pl

from stc_pipeline.config.traces import KEPT, TraceSettings
from stc_pipeline.core.conditions import parse_condition
from stc_pipeline.core.errors import InputError, NotTraces, StcError
from stc_pipeline.traces.formats import gtfs_realtime
from stc_pipeline.traces.formats.detect import open_tables
from stc_pipeline.traces.formats.expressions import ASKED, UnknownColumn, asked_columns, with_expressions
from stc_pipeline.traces.formats.points import with_point_columns
from stc_pipeline.traces.formats.streams import Member, members
from stc_pipeline.traces.formats.table import FEED, MALFORMED, OUTDATED, TraceTable
from stc_pipeline.traces.formats.trips import with_trips_unrolled
from stc_pipeline.traces.inference.choosing import choose_roles
from stc_pipeline.traces.inference.columns import named_column, plain, rank
from stc_pipeline.traces.inference.coordinates import is_known_system, is_projected
from stc_pipeline.traces.inference.times import find_date_order, time_column
from stc_pipeline.traces.inference.zones import count_steps, settle_repeated_hour
from stc_pipeline.traces.known_formats import POLL_NAME
from stc_pipeline.traces.normalising import normalise
from stc_pipeline.traces.polled import polled_at_us, settled_by_reply, without_old_fixes
from stc_pipeline.traces.reading import Reading, check_faults, check_for_rounding
from stc_pipeline.traces.rows import OFFSET, Reason, Rows, from_frame
from stc_pipeline.traces.sources import date_in_name, polled_day, stem

__all__ = ["Unavailable", "UnknownColumn", "read_source", "unavailable"]

_XML_NAME = re.compile(r"\.xml(\.(gz|bz2|xz))?$", re.IGNORECASE)


class Unavailable(InputError):
    """The system would not hand the file over. That says nothing of its content, so it is tried again."""


def read_source(
    path: Path, name: str, settings: TraceSettings, timezone: str
) -> Generator[tuple[Reading, Rows], None, None]:
    """Every data row, with its reason if it is refused. Whatever is wrong with the file becomes an InputError."""
    with _explaining_damage(name):
        if re.search(POLL_NAME, name) and not _unpacks(path, name, settings):
            lost = Member(name, io.BytesIO(), b"")
            yield from _read_tables(lost, gtfs_realtime.open_polls(name, lambda: [None]), settings, timezone, 0)
        else:
            yield from _read_members(path, name, settings, timezone)


@contextmanager
def _explaining_damage(name: str) -> Iterator[None]:
    try:
        yield
    except (StcError, MemoryError):
        raise
    except (Exception, pl.exceptions.PanicException) as error:  # each library has its own errors for a damaged file
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise unavailable(name, error) from error
        detail = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(name, f"it is damaged or cut short ({detail})", "Copy or export it again") from error


def _read_tables(
    member: Member, tables: Iterable[TraceTable], settings: TraceSettings, timezone: str, rows_before: int
) -> Iterator[tuple[Reading, Rows]]:
    """Rows are numbered through the whole source."""
    for found in tables:
        placed = with_point_columns(with_trips_unrolled(found, settings, member.name), settings)
        table = with_expressions(placed, settings, member.name)
        reading = _describe(member.name, table, settings, timezone)
        for rows in _read_table(member, table, reading, settings, rows_before):
            yield reading, rows
        check_faults(reading, settings)
        rows_before += reading.n_rows


def _read_members(path: Path, name: str, settings: TraceSettings, timezone: str) -> Iterator[tuple[Reading, Rows]]:
    """An odd reply or XML file is passed over, so that it does not spoil its archive.

    Folders and archives often hold XML that is no traces. If nothing else is read, the first error is raised.
    """
    errors, reading, n_rows = [], None, 0
    for member in members(path, name, settings):
        batches: Iterable[tuple[Reading, Rows]] = _read_member(member, settings, timezone, n_rows)
        if polled_day(name) or _XML_NAME.search(member.name):
            try:
                with _explaining_damage(member.name):
                    batches = list(batches)
            except Unavailable:
                raise
            except InputError as error:
                errors.append(error if polled_day(name) else NotTraces(error.file, error.cause, error.fix))
                continue
        for reading, rows in batches:
            n_rows += len(rows)
            yield reading, rows
    if errors:
        if reading is None:
            raise errors[0]
        reading.warn(f"another file of its archive cannot be read, and is passed over ({errors[0].cause})")


def _read_member(
    member: Member, settings: TraceSettings, timezone: str, rows_before: int
) -> Iterator[tuple[Reading, Rows]]:
    polled_us = polled_at_us(member.name)
    for reading, rows in _read_tables(member, open_tables(member, settings), settings, timezone, rows_before):
        # GTFS-realtime has a time of its own, by which its reader has judged the fixes.
        is_judged = polled_us is None or reading.format == "GTFS-realtime"
        yield reading, rows if is_judged else without_old_fixes(rows, polled_us or 0, timezone)


def _unpacks(path: Path, name: str, settings: TraceSettings) -> bool:
    """Among thousands of polls, one that was cut off must not hold up the day."""
    try:
        for member in members(path, name, settings):
            member.stream.seek(0, io.SEEK_END)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        return False
    return True


def unavailable(name: str, error: OSError) -> Unavailable:
    return Unavailable(name, f"it cannot be read ({error.strerror})", "Check that it is there and that you may read it")


def _describe(name: str, table: TraceTable, settings: TraceSettings, timezone: str) -> Reading:
    in_path = table.vehicle if settings.given_column("vehicle") is None and not settings.vehicle_pattern else None
    among = settings.model_copy(update={"vehicle_column": ""}) if in_path else settings
    roles = choose_roles(table.names, None if table.may_be_faulty else table.first_rows, among, name)
    is_utc = table.is_utc or bool(re.search("utc|gmt", plain(table.names[roles["time"]])))
    zone = "UTC" if is_utc else settings.timezone or timezone
    vehicle = None if "vehicle" in roles else in_path or _vehicle_in_name(name, settings)
    is_own = table.names[roles["lon"]].startswith(f"{table.geometry}.") and not is_projected(settings)
    crs = table.crs if is_own and settings.crs == "EPSG:4326" else None
    if crs and not is_known_system(crs):
        raise InputError(name, "it names a coordinate system that is not known", "Set traces.crs to its EPSG code")
    reading = Reading(name, table.format, table.names, table.has_header, roles, vehicle, zone, crs, table.may_be_faulty)
    asked = asked_columns(parse_condition(settings.where).columns if settings.where else (), "where", table.names, name)
    roles |= {f"{ASKED}{at}": index for at, index in enumerate(asked)}
    for kept, column in settings.kept.items():
        if (index := named_column(table.names, column)) is None:
            reading.warn(
                f"it has no column {column!r} for traces.keep_columns, so that is NULL in its rows. "
                "If it is of another fleet, give that a [fleets.NAME]"
            )
        else:
            roles[KEPT + kept] = index
    return reading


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
        rows, later_us = normalise(batch, reading, settings, table.is_workbook, rows_before)
        if reading.n_rows == len(rows):
            check_for_rounding(rows, reading)
        if member.is_encoding_guessed and "vehicle" in reading.roles and not is_garbled:
            # The second byte of an East Asian letter can be a backslash or a bar, which breaks its row.
            is_garbled = not "".join(rows.ids).isascii() or Reason.MALFORMED_ROW in reading.faults
            if is_garbled:
                reading.warnings.append(
                    "it is not UTF-8 and was read as Windows-1252. If vehicle ids look wrong or rows are rejected as "
                    "malformed, set traces.encoding"
                )
        if (polled_us := polled_at_us(member.name)) is not None:
            rows = settled_by_reply(rows, later_us, polled_us)
        elif (is_repeated := (later_us > rows["time_us"]) & (rows["reason"] == 0)).any():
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


def _filled(batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Without blank rows, which are not data and get no number."""
    for batch in batches:
        time = batch["time"]
        if time.has_nulls() or (time.dtype == pl.String and len(time) and time.str.len_bytes().to_numpy().min() < 5):
            is_blank = pl.all_horizontal(
                pl.exclude(MALFORMED, OUTDATED, FEED, OFFSET).cast(pl.String).str.strip_chars().fill_null("") == ""
            )
            batch = batch.filter(~is_blank | (pl.col(MALFORMED) if MALFORMED in batch.columns else False))
        if batch.height:
            yield batch
