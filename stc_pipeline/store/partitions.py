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

from stc_pipeline.core.errors import InputError
from stc_pipeline.store.atomic import replacing, scratch_folder
from stc_pipeline.store.encodings import encodings
from stc_pipeline.store.schemas import TABLES

FORMAT_VERSION = 1
FILE_NAME = "data.parquet"
FORGOTTEN_FILE = "forgotten-before.txt"
NO_DAY = "NULL"
BUILD_KEY = b"stc_build"
ROW_GROUP_ROWS = 500_000
# Without a "crs", GeoParquet means WGS 84 in lon, lat order.
GEO_METADATA = {
    "version": "1.1.0",
    "primary_column": "geometry",
    "columns": {"geometry": {"encoding": "WKB", "geometry_types": ["LineString"]}},
}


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

    def path(self, table: str, day: date | str | None = None) -> Path:
        """The file of a day, of NO_DAY, or (None) of a table without days."""
        return self.root / table / FILE_NAME if day is None else self.root / table / f"day={day}" / FILE_NAME

    def days(self, table: str) -> list[date]:
        found, folder = [], str(self.root / table)
        with suppress(OSError):
            for name in os.listdir(folder):  # noqa: PTH208 (a Path takes longer to make than the call)
                with suppress(ValueError):
                    if name.startswith("day=") and os.access(f"{folder}/{name}/{FILE_NAME}", os.F_OK):
                        found.append(date.fromisoformat(name.removeprefix("day=")))
        return sorted(found)

    def read_record(self, table: str, day: date | str | None = None) -> BuildRecord | None:
        """None if the partition is missing or damaged; either way it wants building."""
        try:
            footer = pq.read_metadata(self.path(table, day))
            return BuildRecord(**json.loads((footer.metadata or {})[BUILD_KEY]), rows=footer.num_rows)
        except (OSError, pa.ArrowInvalid, KeyError):
            return None

    build = read_record  # its name in release 0.1.0

    @contextmanager
    def writer(
        self, table: str, day: date | str | None, inputs: dict[str, str], schema: pa.Schema | None = None
    ) -> Iterator["PartitionWriter"]:
        """Write a partition in pieces. It replaces the old one only if the block ends without an error."""
        self.check_format()
        if not (self.root / "format.json").exists():
            self.write_text(self.root / "format.json", json.dumps({"format_version": FORMAT_VERSION}))
        schema = schema or TABLES[table].arrow_schema
        with (
            self.replacing(self.path(table, day)) as draft,
            pq.ParquetWriter(draft, schema, store_schema=False, **encodings(table, schema)) as file,
        ):
            writer = PartitionWriter(file, schema, {})
            yield writer
            footer = {BUILD_KEY: json.dumps({"inputs": inputs, "stats": writer.stats})}
            if table == "road_segments":
                footer[b"geo"] = json.dumps(GEO_METADATA)
            file.add_key_value_metadata(footer)

    def read(
        self, table: str, day: date | str | None = None, columns: list[str] | None = None, most: int | None = None
    ) -> pl.DataFrame:
        # An open file, because Polars would take a [ or * in the project's path for a pattern.
        with self.path(table, day).open("rb") as file:
            return pl.read_parquet(file, columns=columns, n_rows=most)

    def batches(
        self, table: str, day: date | None, rows: int, columns: list[str] | None = None
    ) -> Iterator[pl.DataFrame]:
        with pq.ParquetFile(self.path(table, day), pre_buffer=False) as file:
            for batch in file.iter_batches(rows, columns=columns, use_threads=False):
                yield pl.DataFrame(batch)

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


def whole_vehicles(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    held: list[pl.DataFrame] = []
    for batch in batches:
        cut = len(batch) - int((batch["vehicle_id"] == batch["vehicle_id"][-1]).sum())
        if cut or (held and held[-1]["vehicle_id"][-1] != batch["vehicle_id"][0]):
            yield pl.concat([*held, batch[:cut]], rechunk=True)
            held = []
        held.append(batch[cut:])
    if held:
        yield pl.concat(held, rechunk=True)
