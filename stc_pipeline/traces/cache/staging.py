"""Parsing each source file once, into a cache that every day is read from."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from pathlib import Path

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.zones import rules_digest
from stc_pipeline.traces.cache.manifest import FORMAT, Manifest, load_manifest
from stc_pipeline.traces.cache.staged import Failure, Staged
from stc_pipeline.traces.sources import expand, list_sources, source_name

__all__ = ["Failure", "Staged", "stage"]

# These act when a day is read, so changing them parses nothing again.
_AFTER_PARSING = {"paths", "speed_unit", "speed_units", "max_speed_kmh", "max_span_days", "retain_after_days"}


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
) -> Staged:
    """Bring the folder `cache` up to date with the trace files.

    A new or changed file for which `parse` is False keeps its former rows, if it has any.
    `progress` hears how many files are done, out of how many. Rows before `first_day` are not kept.
    """
    parsing = {key: value for key, value in settings if key not in _AFTER_PARSING}
    parsing["max_unpacked_gb"] = float(settings.max_unpacked_gb)
    recipe = hashlib.sha256(repr((FORMAT, rules_digest(timezone), parsing)).encode()).hexdigest()[:16]
    manifest, changed, is_current = _compare(root, settings, recipe, cache, parse)
    if not is_current:
        from filelock import FileLock

        from stc_pipeline.traces.cache.refresh import refresh

        try:
            cache.mkdir(parents=True, exist_ok=True)
            with FileLock(cache / "lock"):
                # Another process may have done the work while this one waited.
                manifest, changed, is_current = _compare(root, settings, recipe, cache, parse)
                if not is_current:
                    refresh(manifest, changed, recipe, settings, timezone, cache, progress, first_day)
        except OSError as error:
            raise StcError(
                f"{cache}: parsed traces cannot be written here ({error.strerror or error}). "
                "Free some space or check the folder's permissions, then run again."
            ) from error
    staged = Staged(manifest, settings, cache)
    for entry in settings.paths:
        if next(expand(root, entry), None) is None:
            staged.warnings.append(f"{entry}: no trace files there. Check traces.paths.")
    return staged


def _compare(
    root: Path, settings: TraceSettings, recipe: str, cache: Path, parse: Callable[[Path], bool]
) -> tuple[Manifest, dict[str, tuple[Path, str]], bool]:
    """The manifest less its removed files; the files to parse, with their stamps; and whether nothing is to do."""
    manifest = load_manifest(cache)
    stored = {path.stem for path in cache.glob("*.rows")}
    kept, changed = {}, {}
    for path in list_sources(root, settings):
        name = source_name(root, path)
        with suppress(FileNotFoundError):  # removed since it was listed
            stat = path.stat()
            # The change time catches an edit that keeps the size and puts the modification time back.
            stamp = f"{recipe} {stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns}"
            entry = manifest.entries.get(name)
            if entry and (entry.key in stored or not entry.parts):
                kept[name] = entry
            if (name not in kept or kept[name].stamp != stamp) and parse(path):
                changed[name] = (path, stamp)
    is_current = manifest.is_complete and not changed and len(kept) == len(manifest.entries)
    return manifest._replace(entries=kept), changed, is_current
