"""Parsing each source file once, into a cache that every day is read from."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from functools import lru_cache
from itertools import islice
from pathlib import Path

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.zones import rules_digest, today
from stc_pipeline.traces.cache.manifest import (
    FORMAT,
    MANIFEST_FILE,
    Entry,
    Manifest,
    is_intact,
    load_manifest,
    rows_path,
)
from stc_pipeline.traces.cache.staged import Failure, Staged
from stc_pipeline.traces.sources import Listing, Source, describe_passed_over, find_sources, source_name, spread

__all__ = ["Failure", "Staged", "last_staged", "stage"]

SAMPLE_FILES, SAMPLE_BYTES = 24, 100_000_000

# These act when a day is read, so changing them parses nothing again.
_AFTER_PARSING = {
    "paths",
    "exclude",
    "gtfs",
    "personal_columns",
    "speed_unit",
    "speed_units",
    "max_speed_kmh",
    "max_span_days",
    "retain_after_days",
}


def always(_: Path) -> bool:
    return True


def stage(
    root: Path,
    settings: TraceSettings,
    timezone: str,
    cache: Path,
    *,
    parse: Callable[[Path], bool] = always,
    progress: Callable[[int, int], None] | None = None,
    first_day: date = date.min,
    only_sample: bool = False,
    passes_over: Callable[[Source], bool] = lambda source: False,
    polled_from: date = date.min,
    prefix: str = "",
) -> Staged:
    """Bring the folder `cache` up to date with the trace files.

    A new or changed file for which `parse` is False keeps its former rows, if it has any.
    `progress` hears how many files are done, out of how many. Rows before `first_day` are not kept.
    `only_sample` parses a few seconds' worth of files, the first and the last before the others.
    A file that `passes_over` accepts is taken not to be there, and so are the replies of days before `polled_from`.
    `prefix` goes before each vehicle's id.
    """

    def listed() -> Listing:
        found = find_sources(root, settings, polled_from)
        own = f"{source_name(root, cache)}/"  # the copies are Parquet files too, and must never be taken for traces
        sources = [source for source in found.sources if not (source.name.startswith(own) or passes_over(source))]
        return found._replace(sources=sources)

    parsing = {key: value for key, value in settings if key not in _AFTER_PARSING}
    parsing["max_unpacked_gb"] = float(settings.max_unpacked_gb)
    recipe = hashlib.sha256(repr((FORMAT, rules_digest(timezone), parsing)).encode()).hexdigest()[:16]

    def up_to_date(checks_copies: bool, progress: Callable[[int, int], None] | None = None) -> tuple[Listing, Manifest]:
        version, listing = _version(cache), listed()
        manifest, changed, is_current = _compare(listing, recipe, cache, parse, checks_copies)
        if is_current:
            return listing, manifest
        from filelock import FileLock

        from stc_pipeline.traces.cache.refresh import Parser, refresh

        try:
            cache.mkdir(parents=True, exist_ok=True)
            with FileLock(cache / "lock"):
                if _version(cache) != version:  # another process may have done the work while this one waited
                    listing = listed()
                    manifest, changed, is_current = _compare(listing, recipe, cache, parse, checks_copies)
                parser = Parser(recipe, settings, timezone, cache, first_day)
                changed = _sample(changed) if only_sample else changed
                is_current = is_current or refresh(manifest, listing.sources, changed, parser, progress)
        except OSError as error:
            raise StcError(
                f"{cache}: parsed traces cannot be written here ({error.strerror or error}). "
                "Free some space or check the folder's permissions, then run again."
            ) from error
        return (listing, manifest) if is_current else up_to_date(checks_copies=True)

    # A copy is checked when it is read, since checking them all here would read the whole cache at every look.
    listing, manifest = up_to_date(checks_copies=False, progress=progress)
    staged = Staged(manifest, settings, cache, today(timezone), lambda: up_to_date(checks_copies=True), prefix)
    staged.n_files = len(listing.sources)
    staged.warnings += [f"{entry}: no trace files there. Check traces.paths." for entry in listing.empty_paths]
    staged.warnings += [describe_passed_over(listing.passed_over)] if listing.passed_over else []
    return staged


def last_staged(settings: TraceSettings, timezone: str, cache: Path) -> Staged:
    """What the last `stage` found, from the manifest alone. Good for its days; the files may have changed since."""
    return Staged(load_manifest(cache), settings, cache, today(timezone))


def known_to_lack(cache: Path, first: date, last: date) -> Callable[[Source], bool]:
    """Whether this cache has parsed a file as it is now, and found rows only outside a span of days."""
    version = _version(cache)
    return lambda source: _stamps_outside(cache, version, str(first), str(last)).get(source.name) == source.stamp


@lru_cache(maxsize=8)  # each fleet has a cache
def _stamps_outside(cache: Path, version: object, first: str, last: str) -> dict[str, str]:
    return {
        name: entry.stamp.partition(" ")[2]
        for name, entry in load_manifest(cache).entries.items()
        if entry.days and not any(first <= day <= last for day in entry.days)
    }


def _version(cache: Path) -> tuple[int, int] | None:
    """Changes whenever the manifest is saved."""
    with suppress(OSError):
        stat = (cache / MANIFEST_FILE).stat()
        return stat.st_ino, stat.st_ctime_ns
    return None


def _sample(sources: list[Source]) -> list[Source]:
    chosen, size = [], 0
    for source in islice(spread(sources), SAMPLE_FILES):
        if (size := size + source.size) <= SAMPLE_BYTES:
            chosen.append(source)
    return chosen


def _compare(
    listing: Listing, recipe: str, cache: Path, parse: Callable[[Path], bool], checks_copies: bool
) -> tuple[Manifest, list[Source], bool]:
    """The manifest less its removed files; the files to parse; and whether nothing is to do."""
    manifest = load_manifest(cache)
    stored = set(os.listdir(cache) if cache.is_dir() else ())  # noqa: PTH208 - a Path for each would cost much more

    def has_copy(entry: Entry) -> bool:
        copy = rows_path(cache, entry.key)
        return is_intact(copy, entry.checksum) if checks_copies else copy.name in stored

    kept, changed = {}, []
    for source in listing.sources:
        entry = manifest.entries.get(source.name)
        if entry and (not entry.parts or has_copy(entry)):
            kept[source.name] = entry
        if source.name not in kept or kept[source.name].stamp != f"{recipe} {source.stamp}":
            with suppress(FileNotFoundError):  # removed since it was listed
                # An object appears whole, so there is nothing to wait for.
                if source.path is None or parse(source.path):
                    changed.append(source)
    is_current = manifest.is_complete and not changed and len(kept) == len(manifest.entries)
    has_old_layout = any(name.endswith(".rows") for name in stored)
    return manifest._replace(entries=kept), changed, is_current and not has_old_layout
