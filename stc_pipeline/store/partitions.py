"""Tables as Parquet: one file a partition, which carries the record of what it was built from."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from stc_pipeline.core.digests import fingerprint
from stc_pipeline.core.errors import InputError
from stc_pipeline.store.atomic import replacing, scratch_folder
from stc_pipeline.store.damage import is_known_damaged, note_if_damaged
from stc_pipeline.store.encodings import encodings
from stc_pipeline.store.schemas import TABLES

FORMAT_VERSION = 1
FILE_NAME = "data.parquet"
FORGOTTEN_FILE = "forgotten-before.txt"
# Holds copies of forgotten days that have been placed on a newer map. The originals stay where they are.
PLACED_FOLDER = ".placed"
NO_DAY = "NULL"
RAW, ROADS = "raw_traces", "road_segments"
# Any of these can tell whether the trace files still hold all of a day's records.
TABLES_OF_RECORDS = (RAW, "rejected_records", "matched_points")
TABLES_OF_SPEEDS = ("completed_speeds", "interval_speeds")
SEGMENT_IDS = ("segment_id", "upstream_id", "previous_segment_id")
BUILD_KEY = b"stc_build"
ROW_GROUP_ROWS = 500_000
# Without a "crs", GeoParquet means WGS 84 in lon, lat order.
GEO_METADATA = {
    "version": "1.1.0",
    "primary_column": "geometry",
    "columns": {"geometry": {"encoding": "WKB", "geometry_types": ["LineString"]}},
}
SHAPES = {"road_segments": ["LineString"], "stop_legs": ["LineString"], "map_backdrop": ["Point", "Polygon"]}


def geo_metadata(kinds: list[str]) -> str:
    """The footer that makes a file GeoParquet."""
    return json.dumps(GEO_METADATA | {"columns": {"geometry": {"encoding": "WKB", "geometry_types": kinds}}})


@dataclass(frozen=True)
class BuildRecord:
    """Kept in the partition's own footer, so that the data and its record change in one rename."""

    inputs: dict[str, str]
    """Fingerprint of each setting, file and partition that went in."""
    stats: dict[str, Any]
    rows: int


@dataclass(frozen=True)
class Store:
    root: Path

    @property
    def cache(self) -> Path:
        return self.root / ".cache"

    @property
    def trace_cache(self) -> Path:
        return self.cache / "traces"

    @property
    def live_trace_cache(self) -> Path:
        return self.cache / "live-traces"

    @property
    def unrecorded(self) -> Path:
        """Holds a note of each step that Dagster has still to record."""
        return self.root / ".unrecorded"

    @property
    def scratch_root(self) -> Path:
        return self.root / ".tmp"

    def scratch(self) -> AbstractContextManager[Path]:
        return scratch_folder(self.scratch_root)

    def replacing(self, target: Path) -> AbstractContextManager[Path]:
        return replacing(target, self.scratch_root)

    def write_text(self, target: Path, text: str) -> None:
        with self.replacing(target) as draft:
            draft.write_text(text, encoding="utf-8")

    def check_format(self) -> None:
        marker = self.root / "format.json"
        try:
            version = int(json.loads(marker.read_text())["format_version"])
        except FileNotFoundError:
            return
        except (ValueError, KeyError, TypeError):
            raise InputError(marker, "the store's format version is unreadable", "Restore this file") from None
        if version > FORMAT_VERSION:
            cause = f"the store has format version {version}, newer than this release's {FORMAT_VERSION}"
            raise InputError(marker, cause, "Upgrade stc-pipeline; nothing was changed")

    def forgotten_before(self) -> date:
        """The first day whose records `stc forget` has left."""
        try:
            return date.fromisoformat((self.root / FORGOTTEN_FILE).read_text().strip())
        except FileNotFoundError:
            return date.min
        except ValueError:
            fix = "Write in it the day that was last given to `stc forget --before`"
            raise InputError(self.root / FORGOTTEN_FILE, "it does not hold a day", fix) from None

    def is_forgotten(self, day: date) -> bool:
        """Also if the mark has been lost, as by a partial restore: the day has speeds, but no table of records."""
        if day < self.forgotten_before():
            return True
        has_records = any(self.built_path(table, day).exists() for table in TABLES_OF_RECORDS)
        return not has_records and any(self.built_path(table, day).exists() for table in TABLES_OF_SPEEDS)

    def path(self, table: str, day: date | str | None = None) -> Path:
        """The file to read for a day, for NO_DAY, or (None) for a table without days."""
        if day is not None and os.access(placed := f"{self.root}/{PLACED_FOLDER}/{table}/day={day}/{FILE_NAME}", 0):
            return Path(placed)
        return self.built_path(table, day)

    def built_path(self, table: str, day: date | str | None) -> Path:
        return self.root / table / FILE_NAME if day is None else self.root / table / f"day={day}" / FILE_NAME

    @property
    def placed(self) -> "Store":
        return Store(self.root / PLACED_FOLDER)

    def days(self, table: str) -> list[date]:
        found, folder = [], str(self.root / table)
        with suppress(OSError):
            for name in os.listdir(folder):  # noqa: PTH208 (a Path takes longer to make than the call)
                with suppress(ValueError):
                    if name.startswith("day=") and os.access(f"{folder}/{name}/{FILE_NAME}", os.F_OK):
                        found.append(date.fromisoformat(name.removeprefix("day=")))
        return sorted(found)

    def read_record(self, table: str, day: date | str | None = None, as_built: bool = False) -> BuildRecord | None:
        """None if the partition is missing or damaged; either way it wants building."""
        file = self.built_path(table, day) if as_built else self.path(table, day)
        try:
            footer = pq.read_metadata(file)
            built = BuildRecord(**json.loads((footer.metadata or {})[BUILD_KEY]), rows=footer.num_rows)
            return None if is_known_damaged(file) else built
        except (OSError, ValueError, KeyError, TypeError):
            return None

    build = read_record  # its name in release 0.1.0

    def map_version(self) -> str | None:
        built = self.read_record(ROADS)
        return built.stats.get("content", fingerprint(built.inputs)) if built else None

    def is_last_copy(self, table: str, day: date | str | None) -> bool:
        """Whether what the partition was built from has gone for good."""
        if not isinstance(day, date):
            return False
        return self.is_forgotten(day) or (table == RAW and self.retained_marker(day).exists())

    def retained_marker(self, day: date) -> Path:
        return self.root / ".retained" / str(day)

    def mark_retained(self, day: date, is_retained: bool = True) -> None:
        marker = self.retained_marker(day)
        if not is_retained:
            marker.unlink(missing_ok=True)
        elif not marker.exists():
            self.write_text(marker, "")

    def damage_error(self, table: str, day: date | str | None, is_last_copy: bool = False) -> InputError:
        file, fix = self.path(table, day), "`stc run` builds it again"
        if file == self.built_path(table, day) and (is_last_copy or self.is_last_copy(table, day)):
            fix = "It cannot be built again, so restore it from a backup"
            if table == RAW:
                fix += f", or give up its records with `stc run --from {day} --to {day} --from-files`"
        return InputError(file, "it is damaged" if file.exists() else "it is missing", fix)

    def require_whole(self, partitions: Iterable[tuple[str, date | str | None]]) -> None:
        """Call this after a failure that a damaged file could explain."""
        if damaged := [partition for partition in partitions if note_if_damaged(self.path(*partition))]:
            raise self.damage_error(*damaged[0]) from None

    @contextmanager
    def reading(self, table: str, day: date | str | None) -> Iterator[Path]:
        try:
            yield self.path(table, day)
        except (Exception, pl.exceptions.PanicException):
            self.require_whole([(table, day)])
            raise

    def _guard(self, table: str, day: date | str | None, draft: Path | None, superseded: int = 0) -> None:
        """Refuse to delete a last copy, or to replace it by one that lacks rows which no newer rows supersede."""
        file = self.built_path(table, day)
        if not (file.exists() and self.is_last_copy(table, day)):
            return
        if (built := self.read_record(table, day, as_built=True)) is None:
            raise self.damage_error(table, day)
        if draft is None or pq.read_metadata(draft).num_rows < built.rows - superseded:
            cause = f"its {built.rows:,} rows cannot be built again, and would be lost"
            raise InputError(file, cause, "It was left as it is. If you want it gone, delete it yourself")

    @contextmanager
    def replacing_partition(self, table: str, day: date | str | None, superseded: int = 0) -> Iterator[Path]:
        with self.replacing(self.built_path(table, day)) as draft:
            yield draft
            self._guard(table, day, draft, superseded)

    def remove(self, table: str, day: date | None) -> None:
        self._guard(table, day, None)
        file = self.built_path(table, day)
        file.unlink(missing_ok=True)
        for folder in (file.parent, self.root / table):
            with suppress(OSError):
                folder.rmdir()

    @contextmanager
    def writer(
        self,
        table: str,
        day: date | str | None,
        inputs: dict[str, str],
        schema: pa.Schema | None = None,
        superseded: int = 0,
    ) -> Iterator["PartitionWriter"]:
        """Write a partition in pieces. It replaces the old one only if the block ends without an error."""
        self.check_format()
        if not (self.root / "format.json").exists():
            self.write_text(self.root / "format.json", json.dumps({"format_version": FORMAT_VERSION}))
        schema = schema or TABLES[table].arrow_schema
        with (
            self.replacing_partition(table, day, superseded) as draft,
            pq.ParquetWriter(draft, schema, store_schema=False, **encodings(table, schema)) as file,
        ):
            writer = PartitionWriter(file, schema, {})
            yield writer
            footer = {BUILD_KEY: json.dumps({"inputs": inputs, "stats": writer.stats})}
            if table in SHAPES:
                footer[b"geo"] = geo_metadata(SHAPES[table])
            file.add_key_value_metadata(footer)

    def read(self, table: str, day: date | str | None = None, columns: list[str] | None = None) -> pl.DataFrame:
        # An open file, because Polars would take a [ or * in the project's path for a pattern.
        with self.reading(table, day) as path, path.open("rb") as file:
            return pl.read_parquet(file, columns=columns)

    def scan(self, table: str, day: date | None = None) -> pl.LazyFrame:
        return pl.scan_parquet(self.path(table, day), glob=False, hive_partitioning=False)

    def batches(
        self,
        table: str,
        day: date | None,
        rows: int,
        columns: list[str] | None = None,
        segments: pl.DataType | type[pl.DataType] = pl.String,
    ) -> Iterator[pl.DataFrame]:
        """The ids of segments get the type `segments`."""
        with self.reading(table, day) as path:
            # Text repeats, so each value is converted once and not in every row.
            texts = [field.name for field in pq.read_schema(path) if field.type == pa.string()]
            with pq.ParquetFile(path, read_dictionary=texts, pre_buffer=False, page_checksum_verification=True) as file:
                read = file.iter_batches(rows, columns=columns, use_threads=False)
                frames = ([_series(name, one[name], segments) for name in one.column_names] for one in read)
                yield from _of_equal_size(map(pl.DataFrame, frames), rows)

    def vehicle_chunks(
        self, table: str, day: date, rows: int, columns: list[str] | None = None
    ) -> Iterator[pl.DataFrame]:
        """A table sorted by vehicle, in chunks of about `rows` that split no vehicle."""
        return whole_vehicles(self.batches(table, day, rows, columns))


@dataclass(frozen=True)
class PartitionWriter:
    file: pq.ParquetWriter
    schema: pa.Schema
    stats: dict[str, Any]

    def write(self, rows: pl.DataFrame | pa.Table) -> None:
        if len(rows):
            table = rows.to_arrow() if isinstance(rows, pl.DataFrame) else rows
            self.file.write_table(table.select(self.schema.names).cast(self.schema), ROW_GROUP_ROWS)


def _series(name: str, values: pa.Array, segments: pl.DataType | type[pl.DataType]) -> pl.Series:
    if not pa.types.is_dictionary(values.type):
        return pl.Series(name, values)
    kind = segments if name in SEGMENT_IDS else pl.String
    texts = pl.Series(name, values.dictionary).cast(kind)
    return texts.gather(pl.Series(values.indices)) if len(texts) else texts.clear(len(values))


def _of_equal_size(frames: Iterable[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """A batch also ends with its row group, and two tables with the same rows must give the same batches."""
    held = None
    for frame in frames:
        held = frame if held is None else held.vstack(frame)
        if len(held) >= rows:
            yield held[:rows]
            held = held[rows:]
    if held is not None and len(held):
        yield held


def whole_vehicles(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    return whole_runs(batches, "vehicle_id")


def whole_runs(batches: Iterable[pl.DataFrame], key: str) -> Iterator[pl.DataFrame]:
    """Batches in order of `key`, cut anew so that none of its values is split between two."""
    held: list[pl.DataFrame] = []
    for batch in batches:
        cut = len(batch) - int((batch[key] == batch[key][-1]).sum())
        if cut or (held and held[-1][key][-1] != batch[key][0]):
            yield pl.concat([*held, batch[:cut]], rechunk=True)
            held = []
        held.append(batch[cut:])
    if held:
        yield pl.concat(held, rechunk=True)
