"""The cache's table of contents: what each source file was last found to hold."""

import json
import zlib
from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from stc_pipeline.traces.inference.units import Motion
from stc_pipeline.traces.sources import origin_of

FORMAT = 6  # raise it whenever parsing or cleaning changes, so that caches and days are rebuilt
LAYOUT = 1  # raise it when only the manifest or the parsed copies change form; no day is rebuilt for that
UNDATED = "none"
MANIFEST_FILE = "manifest.json"


class Layout(NamedTuple):
    """A text file's column names: from its header, or else guessed. None at all if it could not be told."""

    names: list[str]
    has_header: bool


class DayRows(NamedTuple):
    """The rows of one part and day: those of the parsed copy that have this `block`."""

    digest: int
    block: int
    n_rows: int
    first_us: int
    last_us: int
    extras: list[str]
    """The optional columns that they have."""

    def plus(self, more: "DayRows") -> "DayRows":
        # A sum does not depend on where batches end, so rows added to a file leave its other days as they were.
        digest, extras = (self.digest + more.digest) % 2**64, [*dict.fromkeys(self.extras + more.extras)]
        times = min(self.first_us, more.first_us), max(self.last_us, more.last_us)
        return DayRows(digest, self.block, self.n_rows + more.n_rows, *times, extras)


class Part(NamedTuple):
    """A file, a member of an archive, a sheet, or an hour of polled replies. Days are ISO dates or UNDATED."""

    name: str
    vehicle: str | None
    has_speeds: bool
    named_unit: str | None
    motion: Motion
    warnings: list[str]
    days: dict[str, DayRows]
    layout: Layout | None = None
    n_tables: int = 1

    def followed_by(self, reply: "Part") -> "Part":
        """With one more reply, whose `days` already count the rows of both."""
        return self._replace(
            has_speeds=self.has_speeds or reply.has_speeds,
            motion=self.motion.plus(reply.motion),
            warnings=[*dict.fromkeys(self.warnings + reply.warnings)],
            days=reply.days,
            n_tables=self.n_tables + 1,
        )


class Entry(NamedTuple):
    """`key` covers the name, content and settings, and names the entry's file. `stamp` only spares hashing."""

    key: str
    stamp: str
    parts: list[Part]
    error: str | None = None
    former_days: list[str] = []  # noqa: RUF012 - never changed in place
    error_kind: str = ""
    layout: Layout | None = None
    """Of a text file, as it shows by itself."""
    borrowed: list[list[str]] = []  # noqa: RUF012
    """Its siblings' layouts that it was read with."""
    digest: str = ""
    """A digest of the file's bytes alone, so that it is recognised under another name or other settings."""
    checksum: str = ""
    """Of its parsed copy."""

    @property
    def days(self) -> list[str]:
        """The days it feeds, or fed when it was last readable."""
        return self.former_days or sorted({day for part in self.parts for day in part.days} - {UNDATED})


class Feed(NamedTuple):
    """What one part gives to one day, and how to read it."""

    name: str
    path: Path
    rows: DayRows
    kmh_per_unit: float | None
    has_headings: bool
    is_unit_forced: bool = False
    digest: str = ""
    is_unit_given: bool = False
    checksum: str = ""
    mend: Callable[[], object] | None = None
    """Parses again every source whose copy is damaged or missing."""
    prefix: str = ""
    """That of its fleet's ids."""
    max_speed_kmh: float | None = None


class Manifest(NamedTuple):
    """`pooled` has, by day and source, the motion across files with too few steps each to tell their speed unit."""

    entries: dict[str, Entry]
    pooled: dict[str, tuple[str, Motion]]
    is_complete: bool = True


def load_manifest(cache: Path) -> Manifest:
    """An absent, damaged or outdated manifest is an empty one: everything in it can be made again."""
    try:
        seal, _, body = (cache / MANIFEST_FILE).read_bytes().partition(b"\n")
        if seal.decode() == _seal(body):
            entries, pooled, is_complete = json.loads(body[:-1])
            return Manifest(
                {name: _entry(*fields) for name, fields in entries.items()},
                {day: (key, Motion(*motion)) for day, (key, motion) in pooled.items()},
                is_complete,
            )
    except (OSError, ValueError):
        pass
    return Manifest({}, {})


def _entry(*fields: object) -> Entry:
    entry = Entry._make(fields)
    return entry._replace(parts=[_part(*part) for part in entry.parts], layout=entry.layout and Layout(*entry.layout))


def _part(*fields: object) -> Part:
    part = Part._make(fields)
    days = {day: DayRows(*rows) for day, rows in part.days.items()}
    return part._replace(motion=Motion(*part.motion), days=days, layout=part.layout and Layout(*part.layout))


def manifest_text(manifest: Manifest) -> str:
    body = json.dumps(manifest) + "]"
    return f"{_seal(body.encode())}\n{body}"


def _seal(body: bytes) -> str:
    """The manifest's first line, which holds the versions and a checksum of the rest."""
    return f"[{FORMAT}, {LAYOUT}, {zlib.crc32(body)},"


def save_manifest(cache: Path, manifest: Manifest) -> None:
    draft = cache / "manifest.tmp"
    draft.write_bytes(manifest_text(manifest).encode())
    draft.replace(cache / MANIFEST_FILE)


def rows_path(cache: Path, key: str) -> Path:
    return cache / f"{key}.parquet"


def is_intact(copy: Path, checksum: str) -> bool:
    try:
        stat = copy.stat()
        return _remembered_checksum(copy, stat.st_size, stat.st_ino, stat.st_ctime_ns) == checksum
    except OSError:
        return False


@lru_cache(maxsize=4096)
def _remembered_checksum(copy: Path, *version: int) -> str:
    """A file of many days is not checked again for each."""
    return checksum_of(copy)


def checksum_of(copy: Path) -> str:
    crc = 0
    with copy.open("rb") as file:
        while data := file.read(1 << 20):
            crc = zlib.crc32(data, crc)
    return f"{crc:08x}"


def unused_files(cache: Path, entries: dict[str, Entry]) -> list[Path]:
    """Parsed copies that no entry uses, drafts, and the `.rows` files of releases up to 0.3.0. All hold vehicle ids."""
    used = {rows_path(cache, entry.key) for entry in entries.values() if entry.parts}
    return sorted(path for path in cache.glob("*") if path.suffix in (".parquet", ".tmp", ".rows") and path not in used)


def pools_of(day: str, name: str) -> tuple[str, str]:
    """The keys under which a file's motion may be pooled: with its source's files, or else with its folder's."""
    return f"{day} {origin_of(name)}", f"{day} {name.rpartition('/')[0]}/"


def unchecked_parts(manifest: Manifest) -> dict[str, list[tuple[str, Part]]]:
    """By pool, the parts (with their entries' names) that have speeds but too few steps to check them."""
    unchecked = [
        (pools_of(day, name), name, part)
        for name, entry in sorted(manifest.entries.items())
        for part in entry.parts
        if part.has_speeds and not part.motion.tells_unit
        for day in part.days.keys() - {UNDATED}
    ]
    sizes = Counter(own for (own, _), _, _ in unchecked)
    found: dict[str, list[tuple[str, Part]]] = {}
    for (own, shared), name, part in unchecked:
        found.setdefault(own if sizes[own] > 1 else shared, []).append((name, part))
    return found
