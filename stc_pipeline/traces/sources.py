"""Which files hold traces, and what their names say."""

import glob
import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from datetime import date
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from stc_pipeline.config.fleets import POLLS_FOLDER as POLLS_FOLDER
from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.traces import remote
from stc_pipeline.traces.known_formats import FORMATS

NAMES_SHOWN = 10
# The replies that `stc live` has kept are always among the traces. The marker tells this folder from one of the user's.
POLLS_MARKER = ".kept-by-stc"
_POLLED = re.compile(rf"{POLLS_FOLDER}/[^/]+/(\d{{4}}-\d\d-\d\d)(/\d\d\.zip|/\d{{9}}\.\w+)?")
_PACKED = r"(tar\.)?(gz|gzip|bz2|xz)|zip|tar|tgz"
_PLAIN = "|".join(known.suffixes for known in FORMATS)
_SUFFIXES = re.compile(rf"(\.({_PLAIN}))?(\.({_PACKED}))?$", re.IGNORECASE)
_UNFINISHED = re.compile(
    r"^[._~#]|~$|\.(tmp|temp|part|partial|filepart|crdownload|download|swp|bak|lock|crc)(\.|$)", re.IGNORECASE
)
_COMPANION = re.compile(
    r"(.*[_ -])?(read_?me|licen[cs]e|copying|changelog|notes?|metadata|manifest|schema|checksums?|(md5|sha\d*)sums?)"
    r"(\.|$)|read_?me|stc\.(toml|duckdb)$|.*\.(osm|shp)\.|labels\.txt$"
    r"|(agency|stops|stop_times|routes|shapes|calendar(_dates)?|feed_info|transfers|frequencies|fare_\w+)\.txt$",
    re.IGNORECASE,
)
# Pollers often keep the last part of the feed's address as the name.
_POLL = re.compile(r"vehicle[_-]?positions?[^.]*$", re.IGNORECASE)
_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_./]?)(\d\d)\2(\d\d)(?=\D|$|\d{4}(\d\d)?(\D|$))")


class Source(NamedTuple):
    """A trace file, here or (without a path) in object storage. `stamp` changes when its content may have."""

    name: str
    path: Path | None
    size: int
    stamp: str

    def opened(self, scratch: Path | None = None) -> AbstractContextManager[Path]:
        return nullcontext(self.path) if self.path else remote.fetched(self.name, scratch)


class Listing(NamedTuple):
    sources: list[Source]
    passed_over: list[str]
    """Files whose names are of no known format."""
    empty_paths: list[str]


def find_sources(root: Path, settings: TraceSettings, polled_from: date = date.min) -> Listing:
    """Every trace file, once. A file named outright is taken whatever it is called.

    The folders of replies from before `polled_from`, which is a day of UTC, are not entered.
    """

    def enters(folder: Path) -> bool:
        return not (has_polls and (day := polled_day(source_name(root, folder))) and day < str(polled_from))

    found: dict[str, Source] = {}
    others: list[str] = []
    empty = []
    has_polls = (root / POLLS_FOLDER / POLLS_MARKER).exists()
    for entry in dict.fromkeys([*settings.paths, POLLS_FOLDER] if has_polls else settings.paths):
        sources = list(_objects(entry, others) if remote.is_url(entry) else _files(root, entry, others, enters))
        if not sources:
            empty.append(entry)
        for source in sources:
            found.setdefault(os.path.normpath(source.path or source.name), source)
    patterns = [*settings.exclude, *([glob.escape(source_name(root, root / settings.gtfs))] if settings.gtfs else [])]
    sources = [source for source in found.values() if not _is_excluded(source.name, patterns)]
    unknown = set(others) - {source.name for source in found.values()}
    passed_over = sorted(name for name in unknown if not _is_excluded(name, patterns))
    return Listing(sorted(sources, key=lambda source: source.name), passed_over, empty)


def polled_day(name: str) -> str | None:
    """The day in the name of a reply that `stc live` has kept, of its packed hour or of its folder."""
    return match[1] if (match := _POLLED.fullmatch(name)) else None


def origin_of(name: str) -> str:
    """What the files of one source share: a feed's folder, or else their name with * for its numbers."""
    return "/".join(name.split("/")[:2]) if polled_day(name) else re.sub(r"\d+", "*", name)


def missing_folders(root: Path, settings: TraceSettings) -> list[str]:
    """The entries of traces.paths that name a folder, or files in a folder, which is not there."""
    missing = []
    for entry in settings.paths:
        path = root / os.path.expanduser(entry)  # noqa: PTH111 - Path.expanduser raises on a file called "~x"
        if not (remote.is_url(entry) or entry == POLLS_FOLDER or path.exists()):
            fixed = root.joinpath(
                *takewhile(lambda part: not glob.has_magic(part), Path(os.path.relpath(path, root)).parts)
            )
            if not (fixed.parent if is_trace_name(fixed.name) else fixed).exists():
                missing.append(entry)
    return missing


def spread(files: list[Source]) -> Iterator[Source]:
    """The first and the last, then ever finer steps between them, so that any number taken is a fair sample."""
    steps = [len(files) >> shift for shift in range(len(files).bit_length())]
    order = [0, len(files) - 1, *(index for step in steps for index in range(0, len(files), step))]
    return (files[index] for index in dict.fromkeys(order) if files)


def list_sources(root: Path, settings: TraceSettings) -> list[Path]:
    """The trace files on this machine."""
    local = settings.model_copy(update={"paths": [entry for entry in settings.paths if not remote.is_url(entry)]})
    return sorted((source.path for source in find_sources(root, local).sources if source.path), key=str)


def _is_excluded(name: str, patterns: list[str]) -> bool:
    """A pattern may fit the whole path, any end of it, or a folder on it."""
    forms = (form for pattern in patterns for form in (pattern.removeprefix("./"), f"{pattern.rstrip('/')}/*"))
    return any(fnmatchcase(f"/{name}", form) or fnmatchcase(f"/{name}", f"*/{form.lstrip('/')}") for form in forms)


def _files(root: Path, entry: str, others: list[str], enters: Callable[[Path], bool]) -> list[Source]:
    """A file that goes during the listing may have been packed or renamed, so the listing then starts again."""
    unknown: list[Path] = []
    sources = []
    for path in expand(root, entry, unknown, enters):
        try:
            stat = path.stat()
        except FileNotFoundError:
            return _files(root, entry, others, enters)
        # The change time catches an edit that keeps the size and puts the modification time back.
        stamp = f"{stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns}"
        sources.append(Source(source_name(root, path), path, stat.st_size, stamp))
    others += [source_name(root, path) for path in unknown]
    return sources


def _objects(entry: str, others: list[str]) -> Iterator[Source]:
    is_glob, named = glob.has_magic(entry), list(filter(_is_hidden, entry.split("/")))

    def enters(folder: str) -> bool:
        return not _is_hidden(folder) or any(fnmatchcase(folder, pattern) for pattern in named)

    for url, size, stamp in remote.list_objects(entry, enters):
        name = url.rpartition("/")[2]
        if url == entry or _is_wanted(name, any_suffix=is_glob and not entry.endswith("*")):
            yield Source(url, None, size, stamp)
        elif _is_wanted(name, any_suffix=True):
            others.append(url)


def expand(
    root: Path, entry: str, unknown: list[Path] | None = None, enters: Callable[[Path], bool] = lambda folder: True
) -> Iterator[Path]:
    """The files behind one item of `paths`; the others go to `unknown`. A path that exists is never read as a glob."""
    unknown = [] if unknown is None else unknown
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
            yield from _walk(path, data, set(), unknown, enters)
        elif path.is_file() and (is_named or _is_wanted(path.name, any_suffix=not entry.endswith("*"))):
            yield path


def _walk(
    folder: Path, data: Path, seen: set[Path], unknown: list[Path], enters: Callable[[Path], bool]
) -> Iterator[Path]:
    real = folder.resolve()
    if real in seen or _is_output(real, data):
        return
    seen.add(real)  # links can form a loop
    for item in sorted(os.scandir(folder), key=lambda item: item.name):
        if item.is_dir():
            if not _is_hidden(item.name) and enters(folder / item.name):
                yield from _walk(folder / item.name, data, seen, unknown, enters)
        elif item.is_file() and is_trace_name(item.name):
            yield folder / item.name
        elif item.is_file() and _is_wanted(item.name, any_suffix=True) and not item.name.endswith(".osm"):
            unknown.append(folder / item.name)


def _is_hidden(folder: str) -> bool:
    return bool(_UNFINISHED.search(folder)) or folder == "lost+found"


def _is_output(path: Path, data: Path) -> bool:
    if path == data or not path.is_relative_to(data):
        return False
    from stc_pipeline.store.schemas import TABLES  # loads pyarrow, which most listings can do without

    top = path.relative_to(data).parts[0]
    return top.startswith(".") or top in TABLES


def _is_wanted(name: str, *, any_suffix: bool) -> bool:
    return (
        not _UNFINISHED.search(name)
        and not _COMPANION.match(name)
        and (any_suffix or stem(name) != name or bool(_POLL.search(name)))
    )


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


def describe_passed_over(names: list[str]) -> str:
    shown = ", ".join(names[:NAMES_SHOWN]) + (
        f" and {len(names) - NAMES_SHOWN:,} more" if len(names) > NAMES_SHOWN else ""
    )
    return (
        f"{shown}: passed over, as the name is not that of a trace file. "
        "To read it, list it in traces.paths; to hear no more of it, in traces.exclude."
    )
