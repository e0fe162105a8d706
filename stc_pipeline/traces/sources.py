"""Which files hold traces, and what their names say."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from pathlib import Path

from stc_pipeline.config.traces import TraceSettings

_PACKED = r"gz|gzip|bz2|xz|zip"
_PLAIN = r"csv|tsv|psv|tab|txt|dat|parquet|pq|jsonl|ndjson|json|gpx|xlsx"
_SUFFIXES = re.compile(rf"(\.({_PLAIN}))?(\.({_PACKED}))?$", re.IGNORECASE)
_UNFINISHED = re.compile(
    r"^[._~#]|~$|\.(tmp|temp|part|partial|filepart|crdownload|download|swp|bak|lock|crc)(\.|$)", re.IGNORECASE
)
_COMPANION = re.compile(
    r"(.*[_ -])?(read_?me|licen[cs]e|copying|changelog|notes?|metadata|manifest|schema|checksums?|(md5|sha\d*)sums?)"
    r"(\.|$)|read_?me|stc\.(toml|duckdb)$|.*\.(osm|geojson|shp)\.",
    re.IGNORECASE,
)
_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_./]?)(\d\d)\2(\d\d)(?=\D|$|\d{4}(\d\d)?(\D|$))")


def list_sources(root: Path, settings: TraceSettings) -> list[Path]:
    """Every trace file, once. A file named outright is taken whatever it is called."""
    found: dict[str, Path] = {}
    for entry in settings.paths:
        for path in expand(root, entry):
            found.setdefault(os.path.normpath(path), path)
    return sorted(found.values(), key=str)


def expand(root: Path, entry: str) -> Iterator[Path]:
    """The files behind one item of `paths`. A path that exists is never read as a glob."""
    entry = os.path.expanduser(entry)  # noqa: PTH111 - Path.expanduser raises on a file called "~x"
    data = (root / "data").resolve()
    if (root / entry).exists():
        matches, is_named = [root / entry], True
    else:
        # Path.glob takes no absolute patterns and enters hidden folders.
        matches, is_named = [root / name for name in glob.glob(entry, root_dir=root, recursive=True)], False  # noqa: PTH207
    for path in matches:
        if _is_output(path.resolve(), data):
            continue
        if path.is_dir():
            yield from _walk(path, data, set())
        elif path.is_file() and (is_named or _is_wanted(path.name, any_suffix=not entry.endswith("*"))):
            yield path


def _walk(folder: Path, data: Path, seen: set[Path]) -> Iterator[Path]:
    real = folder.resolve()
    if real in seen or _is_output(real, data):
        return
    seen.add(real)  # links can form a loop
    for item in sorted(os.scandir(folder), key=lambda item: item.name):
        if item.is_dir():
            if not _UNFINISHED.search(item.name) and item.name != "lost+found":
                yield from _walk(folder / item.name, data, seen)
        elif item.is_file() and is_trace_name(item.name):
            yield folder / item.name


def _is_output(path: Path, data: Path) -> bool:
    if path == data or not path.is_relative_to(data):
        return False
    from stc_pipeline.store.schemas import TABLES  # loads pyarrow, which most listings can do without

    top = path.relative_to(data).parts[0]
    return top.startswith(".") or top in TABLES


def _is_wanted(name: str, *, any_suffix: bool) -> bool:
    return not _UNFINISHED.search(name) and not _COMPANION.match(name) and (any_suffix or stem(name) != name)


def is_trace_name(name: str) -> bool:
    return _is_wanted(name, any_suffix=False)


def stem(name: str) -> str:
    """A file's name without its folder and the suffixes of formats."""
    return _SUFFIXES.sub("", name.rpartition("/")[2], count=1)


def source_name(root: Path, path: Path) -> str:
    """How tables and messages name a file: from the project where possible, so that the project can move."""
    name = path.as_posix().removeprefix(root.as_posix().rstrip("/") + "/")
    return os.fsencode(name).decode(errors="backslashreplace")


def date_in_name(name: str) -> date | None:
    """The last year-first date in a path."""
    for match in reversed(list(_DATE.finditer(name))):
        with suppress(ValueError):
            return date(int(match[1]), int(match[3]), int(match[4]))
    return None
