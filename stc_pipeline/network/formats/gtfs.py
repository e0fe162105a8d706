"""The tables of a static GTFS feed, which is a zip or a folder."""

import codecs
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.compute

from stc_pipeline.core.errors import InputError

MAX_TABLE_BYTES = 2_000_000_000  # a table is read whole
FIX = "Set traces.gtfs to the agency's static feed, as a zip or a folder"
# The values of route_type that drive among other traffic: buses and trolleybuses, and of the extended ones coaches,
# buses, trolleybuses, taxis and hired cars. A water taxi and a horse-drawn carriage do not.
ROAD_TYPES = frozenset({3, 11, *range(200, 300), *range(700, 900), *range(1500, 1700), 1700} - {1502})
_FIELD = r'(?:"(?:[^"]|"")*"|[^",\n]*)'
# A field with quotes: as CSV has it; or in quotes, with single ones inside; or with a quote anywhere else.
_WITH_QUOTES = re.compile(rb'(?<![^,\n])(?:("(?:[^"]|"")*+")|"((?:[^,\n]|,(?!"))*?)"|[^",\n]*"[^,\n]*)(?![^,\n])')


def is_feed(path: Path) -> bool:
    return has_table(path, "stop_times.txt")


def has_table(path: Path, name: str) -> bool:
    if path.is_dir():
        return (path / name).is_file()
    try:
        with zipfile.ZipFile(path) as archive:
            return any(item.rpartition("/")[2] == name for item in archive.namelist())
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


def read_table(
    path: Path, name: str, required: Sequence[str], optional: Sequence[str] = (), *, may_lack: bool = False
) -> pl.DataFrame:
    """Read one table as text, with NULL for blanks. With `may_lack`, a missing or empty table gives no rows."""
    try:
        data = b"" if may_lack and not has_table(path, name) else _content(path, name)
        if may_lack and not data.strip(b"\xef\xbb\xbf \r\n"):
            return pl.DataFrame(schema=dict.fromkeys((*required, *optional), pl.String))
        data = _well_quoted(data.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
        header = pl.read_csv(data.partition(b"\n")[0], infer_schema=False, encoding="utf8-lossy").columns
        spelt = {column.strip(' "\ufeff').lower(): column for column in header}
        if missing := [column for column in required if column not in spelt]:
            raise InputError(path, f"its {name} has no column {missing[0]}", FIX)
        wanted = {spelt[column]: column for column in (*required, *optional) if column in spelt}
        rows = pl.read_csv(
            data, columns=[*wanted] or [0], infer_schema=False, encoding="utf8-lossy", truncate_ragged_lines=True
        )
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(path, f"its {name} cannot be read ({str(error).partition(chr(10))[0][:120]})", FIX) from error
    rows = rows.rename(wanted).select(pl.all().str.strip_chars().replace("", None))
    rows = rows.with_columns(pl.lit(None, pl.String).alias(column) for column in optional if column not in spelt)
    return rows.select(*required, *optional)


def _well_quoted(data: bytes) -> bytes:
    """A stray quote, as in `12" Gun Park`, is taken as part of its field. It would swallow the lines after it."""

    def mended(field: re.Match[bytes]) -> bytes:
        return field[1] or b'"' + (field[2] or field[0]).replace(b'"', b'""') + b'"'

    whole = f"^(?:{_FIELD}[,\\n])*{_FIELD}$"
    if b'"' not in data or pyarrow.compute.match_substring_regex(pa.scalar(data, pa.large_binary()), whole).as_py():
        return data
    return _WITH_QUOTES.sub(mended, data)


def _content(path: Path, name: str) -> bytes:
    too_large = InputError(path, f"its {name} is larger than 2 GB", "Cut the feed down to the area")
    if path.is_dir():
        if (path / name).stat().st_size > MAX_TABLE_BYTES:
            raise too_large
        return (path / name).read_bytes()
    with zipfile.ZipFile(path) as archive:
        # Against the specification, many feeds have their tables in a folder.
        if not (found := [item for item in archive.infolist() if item.filename.rpartition("/")[2] == name]):
            raise InputError(path, f"it has no {name}", FIX)
        if found[0].file_size > MAX_TABLE_BYTES:
            raise too_large
        return archive.read(found[0])


def placed(rows: pl.DataFrame, prefix: str) -> pl.DataFrame:
    """The rows that have a position, with it as the numbers `lon` and `lat`."""
    rows = rows.with_columns(
        pl.col(prefix + axis).cast(pl.Float64, strict=False).alias(axis) for axis in ("lon", "lat")
    )
    lon, lat = pl.col("lon"), pl.col("lat")
    return rows.drop(prefix + "lon", prefix + "lat").filter(lon.abs() <= 180, lat.abs() <= 90, (lon != 0) | (lat != 0))


def read_stops(path: Path) -> pl.DataFrame:
    """Columns stop_id, stop_name, lon and lat."""
    stops = placed(read_table(path, "stops.txt", ["stop_id", "stop_lon", "stop_lat"], ["stop_name"]), "stop_")
    return stops.unique("stop_id", keep="first").sort("stop_id")


def read_routes(path: Path) -> pl.DataFrame:
    """Columns route_id, route_name and is_on_road. A route of no known type is taken for a bus route."""
    names = ["route_short_name", "route_long_name"]
    routes = read_table(path, "routes.txt", ["route_id"], ["route_type", *names], may_lack=True)
    routes = routes.unique("route_id", keep="first")
    kind = pl.col("route_type").cast(pl.Float64, strict=False).cast(pl.Int64, strict=False)
    return routes.select(
        "route_id", route_name=pl.coalesce(names), is_on_road=kind.is_in(list(ROAD_TYPES)).fill_null(True)
    )


def read_trips(path: Path) -> pl.DataFrame:
    """Columns trip_id, route_id, route_name, direction_id, headsign, shape_id and is_on_road."""
    trips = read_table(path, "trips.txt", ["trip_id", "route_id"], ["direction_id", "shape_id", "trip_headsign"])
    trips = trips.unique("trip_id", keep="first", maintain_order=True).rename({"trip_headsign": "headsign"})
    trips = trips.join(read_routes(path), on="route_id", how="left", maintain_order="left")
    return trips.with_columns(pl.col("is_on_road").fill_null(True), pl.col("route_name").fill_null(pl.col("route_id")))
