"""The cache's table of contents: what each source file was last found to hold."""

import json
from pathlib import Path
from typing import NamedTuple

from stc_pipeline.traces.inference.units import Motion

FORMAT = 6  # raise it whenever parsing or cleaning changes, so that caches and days are rebuilt
UNDATED = "none"
MANIFEST_FILE = "manifest.json"


class Layout(NamedTuple):
    """A text file's column names: from its header, or else guessed. None at all if it could not be told."""

    names: list[str]
    has_header: bool


class Piece(NamedTuple):
    """A stretch of an entry's file: rows of one day and one part, in the order of their vehicles."""

    offset: int
    size: int
    n_rows: int
    first_vehicle: str


class DayRows(NamedTuple):
    digest: int
    pieces: list[Piece]


class Part(NamedTuple):
    """One table of a source: the file itself, a member of an archive, or a sheet. Days are ISO dates or UNDATED."""

    name: str
    vehicle: str | None
    has_speeds: bool
    named_unit: str | None
    motion: Motion
    warnings: list[str]
    days: dict[str, DayRows]
    layout: Layout | None = None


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


class Manifest(NamedTuple):
    """`pooled` has, by day, the motion across files that each have too few steps to tell their speed unit."""

    entries: dict[str, Entry]
    pooled: dict[str, tuple[str, Motion]]
    is_complete: bool = True


def load_manifest(cache: Path) -> Manifest:
    """An absent, damaged or outdated manifest is an empty one: everything in it can be made again."""
    try:
        version, entries, pooled, is_complete = json.loads((cache / MANIFEST_FILE).read_bytes())
        if version == FORMAT:
            return Manifest(
                {name: _entry(*fields) for name, fields in entries.items()},
                {day: (key, Motion(*motion)) for day, (key, motion) in pooled.items()},
                is_complete,
            )
    except (OSError, ValueError, TypeError, AttributeError):
        pass
    return Manifest({}, {})


def _entry(*fields: object) -> Entry:
    entry = Entry._make(fields)
    return entry._replace(parts=[_part(*part) for part in entry.parts], layout=entry.layout and Layout(*entry.layout))


def _part(*fields: object) -> Part:
    part = Part._make(fields)
    days = {day: DayRows(digest, [Piece(*piece) for piece in pieces]) for day, (digest, pieces) in part.days.items()}
    return part._replace(motion=Motion(*part.motion), days=days, layout=part.layout and Layout(*part.layout))


def manifest_text(manifest: Manifest) -> str:
    return json.dumps([FORMAT, *manifest])


def save_manifest(cache: Path, manifest: Manifest) -> None:
    draft = cache / "manifest.tmp"
    draft.write_text(manifest_text(manifest), encoding="utf-8")
    draft.replace(cache / MANIFEST_FILE)


def rows_path(cache: Path, key: str) -> Path:
    return cache / f"{key}.rows"


def unchecked_parts(manifest: Manifest) -> dict[str, list[tuple[str, Part]]]:
    """By day, the parts (with their entries' keys) that have speeds but too few steps to check them."""
    found: dict[str, list[tuple[str, Part]]] = {}
    for _, entry in sorted(manifest.entries.items()):
        for part in entry.parts:
            if part.has_speeds and not part.motion.tells_unit:
                for day in part.days.keys() - {UNDATED}:
                    found.setdefault(day, []).append((entry.key, part))
    return found
