"""The stops of a static GTFS feed, and the order in which each trip serves them."""

import zipfile
from pathlib import Path
from typing import NamedTuple

import polars as pl

from stc_pipeline.core.errors import InputError

MAX_TABLE_BYTES = 2_000_000_000  # a table is read whole
TABLES = ("stops.txt", "trips.txt", "stop_times.txt")
FIX = "Set traces.gtfs to the agency's static feed, as a zip or a folder"


class Timetable(NamedTuple):
    stops: pl.DataFrame
    """Columns stop (the row), stop_id, stop_name, lon and lat."""
    trips: pl.DataFrame
    """Columns trip_id, route_id, direction_id and pattern."""
    patterns: pl.DataFrame
    """Columns pattern, stop and stop_number, from 1. Trips that serve the same stops share a pattern."""


def feed_files(path: Path) -> list[Path]:
    if not path.exists():
        raise InputError(path, "there is no such file", FIX)
    return [path / name for name in TABLES if (path / name).is_file()] if path.is_dir() else [path]


def read_timetable(path: Path) -> Timetable:
    feed_files(path)
    stops = _table(path, "stops.txt", ["stop_id", "stop_lon", "stop_lat"], ["stop_name"])
    trips = _table(path, "trips.txt", ["trip_id", "route_id"], ["direction_id"]).unique("trip_id", keep="first")
    times = _table(path, "stop_times.txt", ["trip_id", "stop_id", "stop_sequence"], [])
    lon, lat = (pl.col(f"stop_{axis}").cast(pl.Float64, strict=False).alias(axis) for axis in ("lon", "lat"))
    stops = stops.select("stop_id", "stop_name", lon, lat).filter(pl.col("lon").abs() <= 180, pl.col("lat").abs() <= 90)
    stops = (
        stops.unique("stop_id", keep="first")
        .join(times, on="stop_id", how="semi")
        .sort("stop_id")
        .with_row_index("stop")
    )
    if stops.is_empty():
        raise InputError(path, "no stop of its stop_times.txt has a position in stops.txt", FIX)
    served = (
        times.join(stops.select("stop_id", "stop"), on="stop_id")
        .sort("trip_id", pl.col("stop_sequence").cast(pl.Float64, strict=False), "stop")
        .group_by("trip_id", maintain_order=True)
        .agg("stop")
    )
    patterns = served.select("stop").unique(maintain_order=True).with_row_index("pattern")
    trips = trips.join(served.join(patterns, on="stop").drop("stop"), on="trip_id")
    patterns = patterns.explode("stop").with_columns(stop_number=pl.int_range(1, pl.len() + 1).over("pattern"))
    return Timetable(stops, trips, patterns)


def _table(path: Path, name: str, required: list[str], optional: list[str]) -> pl.DataFrame:
    try:
        data = _content(path, name).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        header = pl.read_csv(data.partition(b"\n")[0], infer_schema=False, encoding="utf8-lossy").columns
        spelt = {column.strip(' "\ufeff').lower(): column for column in header}
        if missing := [column for column in required if column not in spelt]:
            raise InputError(path, f"its {name} has no column {missing[0]}", FIX)
        wanted = {spelt[column]: column for column in (*required, *optional) if column in spelt}
        rows = pl.read_csv(
            data, columns=[*wanted], infer_schema=False, encoding="utf8-lossy", truncate_ragged_lines=True
        )
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(path, f"its {name} cannot be read ({str(error).partition(chr(10))[0][:120]})", FIX) from error
    rows = rows.rename(wanted).select(pl.all().str.strip_chars().replace("", None))
    return rows.with_columns(pl.lit(None, pl.String).alias(column) for column in optional if column not in spelt)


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
