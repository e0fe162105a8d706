"""The trace files of all of a project's fleets, each read with its own settings."""

import glob
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from stc_pipeline.config.fleets import POLLS_FOLDER, Fleet, is_within
from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.traces.cache.staging import Staged, last_staged, stage
from stc_pipeline.traces.remote import is_url
from stc_pipeline.traces.sources import Source, origin_of, source_name

# With this share of its rows at odds with others of the same ids, a source plainly clashes with another.
CLASHING_SHARE = 0.25


def cache_of(cache: Path, fleet: Fleet) -> Path:
    return cache.with_name(f"{cache.name}-{fleet.name}") if fleet.name else cache


def stage_fleets(
    root: Path,
    fleets: Sequence[Fleet],
    timezone: str,
    cache: Path,
    passes_over: Callable[[Fleet], Callable[[Source], bool]] = lambda fleet: lambda source: False,
    **options: Any,
) -> Staged:
    """As `stage`, whose `options` it takes. Each fleet has a cache of its own beside `cache`."""
    found = []
    for fleet in fleets:
        where = root, own_files(root, fleet, fleets), timezone, cache_of(cache, fleet)
        found.append(stage(*where, passes_over=passes_over(fleet), prefix=fleet.prefix, **options))
    return found[0].joined(found[1:])


def last_staged_fleets(fleets: Sequence[Fleet], timezone: str, cache: Path) -> Staged:
    first, *others = (last_staged(fleet.traces, timezone, cache_of(cache, fleet)) for fleet in fleets)
    return first.joined(others)


def own_files(root: Path, fleet: Fleet, fleets: Sequence[Fleet]) -> TraceSettings:
    """Its settings, which pass over the other fleets' replies, and their paths that lie within its own.

    The replies of a feed that has gone stay with the first fleet.
    """
    owners = {feed.label: other for other in fleets for feed in other.feeds}
    folders = (folder.name for folder in (root / POLLS_FOLDER).glob("[!.]*/"))
    theirs = [f"{POLLS_FOLDER}/{glob.escape(name)}" for name in folders if owners.get(name, fleets[0]) != fleet]
    # Fleets that take other rows by `where` may share a file.
    others = {path for other in fleets if other.traces.where == fleet.traces.where for path in other.traces.paths}
    for path in sorted(others):
        if is_within(path, fleet.traces.paths) and not any(is_within(own, [path]) for own in fleet.traces.paths):
            theirs.append(path if is_url(path) else source_name(root, root / Path(path).expanduser()))
    return fleet.traces.model_copy(update={"exclude": [*fleet.traces.exclude, *theirs]})


def _by_origin(files: Iterable[tuple[str, int]]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for name, count in files:
        counts[origin_of(name)] += count
    return counts


def count_clashes(rejected: pl.DataFrame) -> Counter[str]:
    """By source, the rejected rows that put a vehicle in two places."""
    is_clash = pl.col("reason").is_in(["duplicate", "impossible_jump"]) & ~pl.col("is_harmless")
    return _by_origin(rejected.filter(is_clash)["source_file"].value_counts().rows())


def clash_warnings(fleets: Sequence[Fleet], clashes: Counter[str], files: list[tuple[str, int]]) -> list[str]:
    """`files` has their names and numbers of rows. Where fleets are named, the user has said which ids are shared."""
    rows = _by_origin(files)
    clashing = [name for name, count in clashes.most_common() if count > CLASHING_SHARE * rows[name]]
    if len(fleets) > 1 or len(dict(files)) < 2 or not clashing:
        return []
    return [
        f"{clashing[0]}: many of its rows put vehicles where other files do not, and were rejected. If two fleets "
        "number their vehicles alike, give each a [fleets.NAME] in stc.toml."
    ]
