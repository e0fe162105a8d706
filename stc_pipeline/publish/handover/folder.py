"""Publish as Parquet to a folder or a bucket. A manifest there says which files are ours, and their versions."""

import base64
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import duckdb
import pyarrow as pa

from stc_pipeline.core.digests import fingerprint
from stc_pipeline.core.errors import InputError
from stc_pipeline.publish.handover.contents import Content
from stc_pipeline.publish.handover.sources import SOURCES_FILE, sources_text
from stc_pipeline.store.atomic import scratch_folder, sweep
from stc_pipeline.store.catalog import quote_text
from stc_pipeline.store.partitions import FILE_NAME
from stc_pipeline.store.schemas import TYPES
from stc_pipeline.traces.remote import talking_to

MANIFEST_FILE = "stc-publish.json"
DRAFTS = ".stc-drafts"
OUR_NAMES = re.compile(r"sources\.yml|\w+/(day=[\d-]+/)?data\.parquet")


@dataclass(frozen=True)
class Changes:
    n_written: int
    n_removed: int


class Destination(Protocol):
    @property
    def address(self) -> str: ...

    def sizes(self, names: list[str]) -> dict[str, int]:
        """Of those that are there."""

    def read(self, name: str) -> bytes: ...

    def put(self, draft: Path, name: str) -> None:
        """Whole or not at all."""

    def remove(self, name: str) -> None: ...


@dataclass(frozen=True)
class Folder:
    address: str

    def sizes(self, names: list[str]) -> dict[str, int]:
        return {name: file.stat().st_size for name in names if (file := Path(self.address, name)).exists()}

    def read(self, name: str) -> bytes:
        return Path(self.address, name).read_bytes()

    def put(self, draft: Path, name: str) -> None:
        Path(self.address, name).parent.mkdir(parents=True, exist_ok=True)
        draft.replace(Path(self.address, name))

    def remove(self, name: str) -> None:
        Path(self.address, name).unlink()
        for folder in Path(name).parents[:-1]:
            with suppress(OSError):
                Path(self.address, folder).rmdir()


@dataclass(frozen=True)
class Bucket:
    address: str

    def sizes(self, names: list[str]) -> dict[str, int]:
        with talking_to(self.address) as (store, path):
            found = store.find(path, detail=True)
            return {name: found[f"{path}/{name}"]["size"] for name in names if f"{path}/{name}" in found}

    def read(self, name: str) -> bytes:
        with talking_to(self.address) as (store, path):
            return bytes(store.cat_file(f"{path}/{name}"))

    def put(self, draft: Path, name: str) -> None:
        with talking_to(self.address) as (store, path):
            store.put_file(str(draft), f"{path}/{name}")

    def remove(self, name: str) -> None:
        with talking_to(self.address) as (store, path):
            store.rm_file(f"{path}/{name}")


@contextmanager
def drafts_in(folder: Path) -> Iterator[Path]:
    """A place for drafts on the destination's own disk. What a killed call left there is removed."""
    sweep(folder / DRAFTS)
    try:
        with scratch_folder(folder / DRAFTS) as drafts:
            yield drafts
    finally:
        with suppress(OSError):
            (folder / DRAFTS).rmdir()


def write_files(
    session: duckdb.DuckDBPyConnection, contents: list[Content], to: Destination, drafts: Path, timezone: str
) -> Changes:
    """Every changed file is drafted before the first is put in place, so a failure in making one changes nothing."""
    text = sources_text(contents, timezone, folder=to.address)
    versions = {SOURCES_FILE: fingerprint(text)}
    writers: dict[str, Callable[[Path], object]] = {SOURCES_FILE: lambda draft: draft.write_bytes(text.encode())}
    for content in contents:
        for day, version in content.versions.items():
            name = f"{content.table.name}/{f'day={day}/' if day else ''}{FILE_NAME}"
            versions[name], writers[name] = version, partial(_write_parquet, session, content, day, timezone)

    listed, is_complete = _read_manifest(to)
    sizes = to.sizes([*listed, *versions])
    # A file of another size is one that somebody has put in the place of ours.
    ours = {name: entry for name, entry in listed.items() if name in sizes and sizes[name] in entry["sizes"]}
    if foreign := sorted(versions.keys() & sizes.keys() - ours.keys()):
        cause = "`stc publish` did not write it as it is, and would replace it"
        raise InputError(f"{to.address}/{foreign[0]}", cause, "Move or delete it; nothing was changed")
    changed = [name for name in versions if ours.get(name, {}).get("version") != versions[name]]
    removed = sorted(ours.keys() - versions.keys())
    if not changed and is_complete and listed.keys() == versions.keys():
        return Changes(0, 0)

    # Without a suffix, so that no reader's pattern matches a draft.
    made = {name: drafts / str(number) for number, name in enumerate(changed)}
    for name, draft in made.items():
        writers[name](draft)
        _flush(draft)
    final = {name: ours[name] for name in versions if name not in made}
    final |= {name: {"version": versions[name], "sizes": [draft.stat().st_size]} for name, draft in made.items()}
    # Until the last manifest is written, a file may be the old one or the new, and the next call must own both.
    either = {name: {"sizes": final[name]["sizes"] + ours.get(name, {}).get("sizes", [])} for name in made}
    _put_manifest(to, drafts, ours | either, timezone, is_complete=False)
    for name in removed:
        to.remove(name)
    for name, draft in made.items():
        to.put(draft, name)
    _put_manifest(to, drafts, final, timezone, is_complete=True)
    return Changes(len(made), len(removed))


def _write_parquet(
    session: duckdb.DuckDBPyConnection, content: Content, day: date | None, timezone: str, draft: Path
) -> None:
    """Written anew, because the footer of a stored file names what it was built from."""
    select = f"select * {'exclude (day)' if day else ''} from ({content.select(session, day)})"
    options = "format parquet, compression zstd, compression_level 1, dictionary_size_limit 100000"
    # Parquet has no time zones, but Polars and pandas take them from an Arrow schema in the footer.
    known = TYPES | {"TIMESTAMP WITH TIME ZONE": pa.timestamp("us", timezone)}
    types = {name: known.get(kind) for name, kind in content.types.items() if not (day and name == "day")}
    if all(kind is not None for kind in types.values()):
        schema = base64.b64encode(pa.schema(types).serialize()).decode()
        options += f", kv_metadata {{'ARROW:schema': '{schema}'}}"
    session.execute(f"copy ({select}) to {quote_text(draft)} ({options})")


def _read_manifest(to: Destination) -> tuple[dict[str, dict[str, Any]], bool]:
    if not to.sizes([MANIFEST_FILE]):
        return {}, False
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        manifest = json.loads(to.read(MANIFEST_FILE))
        if all(OUR_NAMES.fullmatch(name) and list(entry["sizes"]) for name, entry in manifest["files"].items()):
            return manifest["files"], manifest["is_complete"]
    cause = "this list of the published files is damaged"
    raise InputError(f"{to.address}/{MANIFEST_FILE}", cause, "Delete it and the published files, and publish again")


def _put_manifest(to: Destination, drafts: Path, files: dict[str, Any], timezone: str, *, is_complete: bool) -> None:
    manifest = {"is_complete": is_complete, "timezone": timezone, "files": files}
    (draft := drafts / "manifest").write_text(json.dumps(manifest, indent=1, sort_keys=True), encoding="utf-8")
    _flush(draft)
    to.put(draft, MANIFEST_FILE)


def _flush(draft: Path) -> None:
    with draft.open("r+b") as file:
        os.fsync(file.fileno())
