"""The versions of the road network that forgotten days were built on."""

import hashlib
from datetime import date
from functools import lru_cache
from pathlib import Path
from shutil import copyfile

import pyarrow as pa
import pyarrow.parquet as pq

from stc_pipeline.core.digests import fingerprint
from stc_pipeline.store.partitions import Store

ROADS = "road_segments"
SEGMENT_COLUMNS = ("segment_id", "upstream_id", "segment_ids")
# The key among a placed copy's inputs that says which lines it was placed on.
PLACED_ON = "road network"
NOT_KEPT = "it was forgotten on an earlier road network, of which there is no copy"


def names_segments(file: Path) -> bool:
    return not set(SEGMENT_COLUMNS).isdisjoint(pq.read_schema(file).names)


def current_version(store: Store) -> str | None:
    built = store.read_record(ROADS)
    return built.stats.get("content", fingerprint(built.inputs)) if built else None


def version_of(store: Store, table: str, day: date) -> str | None:
    """The network that a partition was first built on. Most SQL models share that of their day's speeds."""
    for name in (table, "completed_speeds", "interval_speeds"):
        if (built := store.read_record(name, day, as_built=True)) and ROADS in built.inputs:
            return built.inputs[ROADS]
    return None


def file_of(store: Store, version: str | None) -> Path | None:
    """The file of that version of the network. None if it was replaced by a release that did not keep old maps."""
    file = store.path(ROADS) if version == current_version(store) else store.root / ".maps" / f"{version}.parquet"
    return file if file.exists() else None


def lines_of(store: Store, version: str | None) -> str | None:
    """A digest of a network's ids and shapes, which is the same for two versions that differ only in other columns."""
    file = file_of(store, version)
    return _lines(file, version) if file else None


@lru_cache(maxsize=64)
def _lines(file: Path, version: str) -> str | None:
    try:
        rows = pq.ParquetFile(file).read(["segment_id", "geometry"]).sort_by("segment_id")
    except (OSError, pa.ArrowException):
        return None
    digest = hashlib.sha256(repr(rows["segment_id"].to_pylist()).encode())
    digest.update(b"".join(rows["geometry"].to_pylist()))
    return digest.hexdigest()[:16]


def keep_current(store: Store) -> None:
    """Call this when days are forgotten, and before the network is replaced."""
    version = current_version(store)
    kept = store.root / ".maps" / f"{version}.parquet"
    tables, before = (folder.name for folder in store.root.glob("[!.]*/")), store.forgotten_before()
    forgotten = ((table, day) for table in tables for day in store.days(table) if day < before)
    if version and not kept.exists() and any(version_of(store, *partition) == version for partition in forgotten):
        with store.replacing(kept) as draft:
            copyfile(store.path(ROADS), draft)


def is_on_current_map(store: Store, table: str, day: date) -> bool:
    """Whether the segment ids in a forgotten day's partition are those of road_segments."""
    built, current = store.read_record(table, day), current_version(store)
    if built and PLACED_ON in built.inputs:
        return built.inputs[PLACED_ON] == lines_of(store, current)
    version = version_of(store, table, day)
    return version == current or lines_of(store, version) == lines_of(store, current)
