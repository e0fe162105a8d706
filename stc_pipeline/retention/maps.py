"""The versions of the road network that forgotten days were built on."""

import hashlib
from dataclasses import replace
from datetime import date
from functools import lru_cache
from pathlib import Path
from shutil import copyfile

import pyarrow as pa
import pyarrow.parquet as pq

from stc_pipeline.core.clock import US, DayGrid
from stc_pipeline.core.errors import StcError
from stc_pipeline.store.partitions import ROADS, Store

SEGMENT_COLUMNS = ("segment_id", "upstream_id", "segment_ids")
# The key among a placed copy's inputs that says which lines it was placed on.
PLACED_ON = "road network"
NOT_KEPT = "it was forgotten on an earlier road network, of which there is no copy"


def names_segments(file: Path) -> bool:
    return not set(SEGMENT_COLUMNS).isdisjoint(pq.read_schema(file).names)


def version_of(store: Store, table: str, day: date) -> str | None:
    """The network that a partition was first built on. Most SQL models share that of their day's speeds."""
    for name in (table, "completed_speeds", "interval_speeds"):
        if (built := store.read_record(name, day, as_built=True)) and ROADS in built.inputs:
            return built.inputs[ROADS]
    return None


def file_of(store: Store, version: str | None) -> Path | None:
    """The file of that version of the network. None if it was replaced by a release that did not keep old maps."""
    file = store.path(ROADS) if version == store.map_version() else store.root / ".maps" / f"{version}.parquet"
    return file if file.exists() else None


def has_lost_map(store: Store, table: str, day: date) -> bool:
    return file_of(store, version_of(store, table, day)) is None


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


def keep_current_map(store: Store) -> None:
    """Call this when days are forgotten, and before the network is replaced."""
    version = store.map_version()
    kept = store.root / ".maps" / f"{version}.parquet"
    tables = (folder.name for folder in store.root.glob("[!.]*/"))
    forgotten = ((table, day) for table in tables for day in store.days(table) if store.is_forgotten(day))
    if version and not kept.exists() and any(version_of(store, *partition) == version for partition in forgotten):
        with store.replacing(kept) as draft:
            copyfile(store.path(ROADS), draft)


def is_on_current_map(store: Store, table: str, day: date) -> bool:
    """Whether the segment ids in a forgotten day's partition are those of road_segments."""
    built, current = store.read_record(table, day), store.map_version()
    if built and PLACED_ON in built.inputs:
        return built.inputs[PLACED_ON] == lines_of(store, current)
    version = version_of(store, table, day)
    return version == current or lines_of(store, version) == lines_of(store, current)


def require_on_map(store: Store, table: str, day: date) -> None:
    """Raise unless a day's segment ids are those of the current map. A forgotten day's may be those of an older one."""
    if not store.is_forgotten(day) or is_on_current_map(store, table, day):
        return
    if has_lost_map(store, table, day):
        raise StcError(f"{day} cannot be used: {NOT_KEPT}. Its rows can still be read with `stc sql`.")
    raise StcError(f"{day} has not been placed on the new road network yet. Run `stc run` first.")


def stored_grid(store: Store, grid: DayGrid) -> DayGrid:
    """The grid of a day's speeds. A forgotten day keeps the interval that it was built with."""
    if not store.is_forgotten(grid.day):
        return grid
    if store.read_record("completed_speeds", grid.day) is None:
        raise store.damage_error("completed_speeds", grid.day)
    require_on_map(store, "completed_speeds", grid.day)
    starts_us = store.read("completed_speeds", grid.day, ["interval_start"]).to_series().unique().sort().dt.epoch("us")
    if starts_us[0] != grid.start_us:
        cause = f"{grid.day} was built in another time zone and then forgotten, so it cannot be cut at the new midnight"
        raise StcError(f"{cause}. Its rows can still be read with `stc sql`.")
    return replace(grid, interval_s=(starts_us[1] - starts_us[0]) // US) if len(starts_us) > 1 else grid
