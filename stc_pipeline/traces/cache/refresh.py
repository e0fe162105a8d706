"""Bringing the cache up to date with the source files. The caller holds the cache's lock."""

import hashlib
import time
from collections.abc import Callable
from datetime import date
from pathlib import Path

from filelock import FileLock

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.traces.cache.manifest import Entry, Manifest, load_manifest, rows_path, save_manifest, unchecked_parts
from stc_pipeline.traces.cache.pieces import read_cached, write_source
from stc_pipeline.traces.inference.motion import SAMPLE_ROWS, measure_motion
from stc_pipeline.traces.inference.units import Motion
from stc_pipeline.traces.reader import Unavailable, unavailable
from stc_pipeline.traces.rows import concat

SAVE_EVERY_S = 5  # an interrupted run loses no more work than this
POOLED_FILES = 200


def refresh(
    manifest: Manifest,
    changed: dict[str, tuple[Path, str]],
    recipe: str,
    settings: TraceSettings,
    timezone: str,
    cache: Path,
    progress: Callable[[int, int], None] | None,
    first_day: date = date.min,
) -> None:
    """Parse the changed files, given by name with their paths and stamps, and drop what no entry uses."""
    saved_at = time.monotonic()
    for done, (name, (path, stamp)) in enumerate(changed.items()):
        if progress:
            progress(done, len(changed))
        manifest.entries[name] = _entry(
            path, name, stamp, manifest.entries.get(name), recipe, settings, timezone, cache, first_day
        )
        if time.monotonic() - saved_at > SAVE_EVERY_S:
            save_manifest(cache, manifest._replace(is_complete=False))
            saved_at = time.monotonic()
    _pool(manifest, cache)
    save_manifest(cache, manifest._replace(is_complete=True))
    _remove_unused(cache, manifest.entries)
    if progress and changed:
        progress(len(changed), len(changed))


def _entry(
    path: Path,
    name: str,
    stamp: str,
    old: Entry | None,
    recipe: str,
    settings: TraceSettings,
    timezone: str,
    cache: Path,
    first_day: date,
) -> Entry:
    former_days = old.days if old else []
    try:
        with path.open("rb") as file:
            content = hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        return Entry("", "", [], str(unavailable(name, error)), former_days)
    key = hashlib.sha256(f"{recipe} {content} {name}".encode()).hexdigest()[:32]
    if old and old.key == key and (not old.parts or rows_path(cache, key).exists()):
        return old._replace(stamp=stamp)
    draft = cache / "rows.tmp"
    try:
        with draft.open("wb") as out:
            parts = write_source(path, name, settings, timezone, out, first_day)
        if parts:
            draft.replace(rows_path(cache, key))
        return Entry(key, stamp, parts)
    except Unavailable as error:
        return Entry("", "", [], str(error), former_days)
    except InputError as error:
        return Entry(key, stamp, [], str(error), former_days)
    finally:
        draft.unlink(missing_ok=True)


def _pool(manifest: Manifest, cache: Path) -> None:
    """Measure motion across neighbouring files, where each is a snapshot with one row a vehicle."""
    known = dict(manifest.pooled)
    manifest.pooled.clear()
    for day, parts in unchecked_parts(manifest).items():
        chosen, size = [], 0
        first = max(len(parts) - POOLED_FILES, 0) // 2  # around noon, when vehicles move
        for key, part in parts[first : first + POOLED_FILES]:
            if size < SAMPLE_ROWS:
                chosen.append((rows_path(cache, key), part.days[day].pieces[0], part.name))
                size += part.days[day].pieces[0].n_rows
        signature = hashlib.sha256(" ".join(path.name for path, _, _ in chosen).encode()).hexdigest()
        if day in known and known[day][0] == signature:
            manifest.pooled[day] = known[day]
        else:
            motion = measure_motion(concat([read_cached(*item) for item in chosen])) if len(chosen) > 1 else Motion()
            manifest.pooled[day] = (signature, motion)


def forget_days(cache: Path, before: date) -> None:
    """Drop every parsed file that has rows before a day, or none of any day. Those still there are parsed again."""
    cache.mkdir(parents=True, exist_ok=True)
    with FileLock(cache / "lock"):
        entries = load_manifest(cache).entries
        kept = {name: entry for name, entry in entries.items() if min(entry.days, default="") >= str(before)}
        save_manifest(cache, Manifest(kept, {}, is_complete=False))
        _remove_unused(cache, kept)


def _remove_unused(cache: Path, entries: dict[str, Entry]) -> None:
    used = {entry.key for entry in entries.values() if entry.parts}
    for path in cache.iterdir():
        if path.suffix == ".tmp" or (path.suffix == ".rows" and path.stem not in used):
            path.unlink(missing_ok=True)
