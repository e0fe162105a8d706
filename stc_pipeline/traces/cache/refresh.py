"""Bringing the cache up to date with the source files. The caller holds the cache's lock."""

import functools
import hashlib
import time
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from itertools import accumulate
from pathlib import Path

import polars as pl

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.store.atomic import sweep
from stc_pipeline.traces.cache.loading import query
from stc_pipeline.traces.cache.manifest import (
    Entry,
    Feed,
    Layout,
    Manifest,
    checksum_of,
    is_intact,
    rows_path,
    save_manifest,
    unchecked_parts,
    unused_files,
)
from stc_pipeline.traces.cache.writing import write_source
from stc_pipeline.traces.cleaning.motion import SAMPLE_ROWS, measure_motion
from stc_pipeline.traces.inference.layouts import UnknownLayout, borrowed_names
from stc_pipeline.traces.inference.units import Motion
from stc_pipeline.traces.reader import Unavailable, unavailable
from stc_pipeline.traces.remote import NotFetched, Unreachable
from stc_pipeline.traces.rows import from_frame
from stc_pipeline.traces.sources import Source

SAVE_EVERY_S = 5  # an interrupted run loses no more work than this
POOLED_FILES, POOLED_ROWS_A_FILE = 200, 25_000
DIGEST_CHARS = 16


@dataclass(frozen=True)
class Parser:
    """`recipe` stands for all that parsing depends on."""

    recipe: str
    settings: TraceSettings
    timezone: str
    cache: Path
    first_day: date


def refresh(
    manifest: Manifest,
    sources: list[Source],
    changed: list[Source],
    parser: Parser,
    progress: Callable[[int, int], None] | None,
) -> bool:
    """Parse the changed ones among the sources, and drop what no entry uses.

    False if the files must be looked at again: a damaged copy is in the way, or a file has gone, perhaps into a pack.
    """
    has_lost_files = False
    saved_at, cache, entries = time.monotonic(), parser.cache, manifest.entries
    for done, source in enumerate(changed):
        if progress:
            progress(done, len(changed))
        entries[source.name] = _entry(source, entries.get(source.name), parser)
        if entries[source.name].error and source.path and not source.path.exists():  # removed since it was listed
            del entries[source.name]
            has_lost_files = True
        if time.monotonic() - saved_at > SAVE_EVERY_S:
            save_manifest(cache, manifest._replace(is_complete=False))
            saved_at = time.monotonic()
    _lend_layouts(entries, sources, parser)
    is_complete = _pool(manifest, cache)
    save_manifest(cache, manifest._replace(is_complete=is_complete))
    sweep(cache)  # the folders of downloads and sorts that were killed
    for path in unused_files(cache, entries):
        path.unlink(missing_ok=True)
    if progress and changed:
        progress(len(changed), len(changed))
    return is_complete and not has_lost_files


def _entry(source: Source, old: Entry | None, parser: Parser, borrowed: list[str] | None = None) -> Entry:
    former_days, stamp, name = old.days if old else [], f"{parser.recipe} {source.stamp}", source.name
    settings = parser.settings.model_copy(update={"columns": borrowed}) if borrowed else parser.settings
    draft, key = parser.cache / "rows.tmp", ""
    try:
        with source.opened(parser.cache) as path:
            content = _content(path, name)
            key = hashlib.sha256(f"{parser.recipe} {content} {name} {borrowed}".encode()).hexdigest()[:32]
            if old and old.key == key:
                return old._replace(stamp=stamp)
            with draft.open("wb") as out:
                parts = write_source(path, name, settings, parser.timezone, out, parser.first_day)
        entry = Entry(key, stamp, parts, digest=content[:DIGEST_CHARS], checksum=checksum_of(draft))
        if parts:
            draft.replace(rows_path(parser.cache, key))
        return entry._replace(layout=parts[0].layout if parts else None)
    except Unreachable:
        raise
    except (Unavailable, NotFetched) as error:
        # An entry without a stamp is tried again on each run. It stays in the manifest, so that the file does not count
        # as deleted.
        return Entry("", "", [], str(error), former_days)
    except InputError as error:
        layout = Layout([], False) if isinstance(error, UnknownLayout) else None
        return Entry(key, stamp, [], str(error), former_days, type(error).__name__, layout)
    finally:
        draft.unlink(missing_ok=True)


def _content(path: Path, name: str) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise unavailable(name, error) from error


def _lend_layouts(entries: dict[str, Entry], sources: list[Source], parser: Parser) -> None:
    """Read each file without a header again, if its siblings now say more of its columns than when it was read."""
    layouts = {name: entry.layout for name, entry in entries.items() if entry.layout}
    folders = defaultdict(list)
    for name, layout in layouts.items():
        folders[name.rpartition("/")[0]].append(layout)

    @functools.cache
    def offers(own: tuple[str, ...], folder: str) -> list[list[str]]:
        return borrowed_names([*own], folders[folder]) or ([] if own else borrowed_names([], layouts.values()))

    for source in sources if parser.settings.columns is None else ():
        if (own := layouts.get(source.name)) is None or own.has_header:
            continue
        old, offered = entries[source.name], offers(tuple(own.names), source.name.rpartition("/")[0])
        if offered != old.borrowed and old.stamp.endswith(source.stamp):
            attempts = (_entry(source, old, parser, names) for names in offered)
            entry = next((attempt for attempt in attempts if not attempt.error), None) or _entry(source, old, parser)
            entries[source.name] = entry._replace(layout=own, borrowed=offered)


def _pool(manifest: Manifest, cache: Path) -> bool:
    """Measure motion across neighbouring files, where each is a snapshot with one row a vehicle."""
    known = dict(manifest.pooled)
    manifest.pooled.clear()
    for pool, parts in unchecked_parts(manifest).items():
        ends = list(accumulate(part.n_tables for _, part in parts))
        first = max(ends[-1] - POOLED_FILES, 0) // 2  # around noon, when vehicles move
        chosen, size = [], 0
        for name, part in parts[bisect_right(ends, first) : bisect_left(ends, first + POOLED_FILES) + 1]:
            if size < SAMPLE_ROWS:
                entry, rows = manifest.entries[name], part.days[pool.partition(" ")[0]]
                chosen.append(Feed(name, rows_path(cache, entry.key), rows, None, True, checksum=entry.checksum))
                size += min(rows.n_rows, POOLED_ROWS_A_FILE)
        signature = hashlib.sha256(" ".join(feed.path.name for feed in chosen).encode()).hexdigest()
        if pool in known and known[pool][0] == signature:
            manifest.pooled[pool] = known[pool]
        elif not all(is_intact(feed.path, feed.checksum) for feed in chosen):
            return False
        elif ends[-1] == 1:
            manifest.pooled[pool] = (signature, Motion())
        else:
            leading = f"row_number() over (partition by source order by vehicle, row) <= {POOLED_ROWS_A_FILE}"
            sample = pl.concat(query(chosen, f"from records qualify {leading} order by source, vehicle, row"))
            manifest.pooled[pool] = (signature, measure_motion(from_frame(sample)))
    return True
