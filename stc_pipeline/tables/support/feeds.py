"""Which static feed a day is built with. The store keeps a copy of each, so that a new feed never rewrites the past."""

import zipfile
from datetime import date
from functools import lru_cache
from pathlib import Path
from shutil import copyfile
from typing import NamedTuple

import polars as pl

from stc_pipeline.engine.pipeline import Pipeline, fingerprint
from stc_pipeline.project import Project
from stc_pipeline.tables.support.network_file import file_digest
from stc_pipeline.traces.formats.gtfs_static import feed_files, feeds_in, off_road_services, valid_span

FOLDER = ".feeds"
# The figure in a day's traversals that names the feed whose trips it ran.
BUILT_WITH = "static_feed"


class StaticFeed(NamedTuple):
    path: Path
    digest: str
    first_day: date
    last_day: date

    def is_valid(self, day: date) -> bool:
        return self.first_day <= day <= self.last_day


@lru_cache(maxsize=256)
def _described(path: Path, digest: str) -> StaticFeed:
    return StaticFeed(path, digest, *valid_span(path))


def feed_of(project: Project, day: date) -> StaticFeed | None:
    """The one that the day was built with; else the newest that is valid on it; else the one nearest in time."""
    if project.gtfs_path is None:
        return None
    present = [
        _described(path, fingerprint([file_digest(file) for file in feed_files(path)]))
        for path in feeds_in(project.gtfs_path)
    ]
    kept = [_described(path, path.stem) for path in sorted((project.store.root / FOLDER).glob("[!.]*.zip"))]
    built = project.store.read_record("traversals", day)
    former = [feed for feed in (*present, *kept) if built and feed.digest == built.stats.get(BUILT_WITH)]
    # A feed for the very same dates is a correction, and not the next timetable.
    former = [feed for feed in present if former and feed[2:] == former[0][2:]][-1:] or former
    for feeds in (former[:1], present, kept):
        if valid := [feed for feed in feeds if feed.is_valid(day)]:
            return max(reversed(valid), key=lambda feed: feed.first_day)
    return min(former or reversed(present), key=lambda feed: max(feed.first_day - day, day - feed.last_day))


def feed_sources(pipeline: Pipeline, day: date | None) -> dict[str, str]:
    feed = feed_of(pipeline.project, day) if day else None
    return {"static feed": feed.digest} if feed else {}


def keep_feed(project: Project, feed: StaticFeed) -> None:
    if not (copy := project.store.root / FOLDER / f"{feed.digest}.zip").exists():
        with project.store.replacing(copy) as draft:
            if not feed.path.is_dir():
                copyfile(feed.path, draft)
                return
            with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
                for file in feed_files(feed.path):
                    archive.write(file, file.name)


@lru_cache(maxsize=1)
def _services(feed: StaticFeed) -> tuple[pl.DataFrame, pl.DataFrame]:
    return off_road_services(feed.path)


def with_modes(records: pl.DataFrame, feed: StaticFeed | None) -> pl.DataFrame:
    """Adds `is_on_road` to whole vehicles' records, if the feed has trains or ferries."""
    if feed is None or (services := _services(feed))[1].is_empty():
        return records
    by_trip, by_route = (
        pl.col(key).replace_strict(rows[key], rows["is_on_road"], default=None, return_dtype=pl.Boolean)
        for key, rows in zip(("trip_ref", "route_ref"), (rows.drop_nulls() for rows in services), strict=True)
    )
    # Between its trips, a vehicle is what it mostly is.
    known = pl.coalesce(by_trip, by_route)
    return records.with_columns(is_on_road=pl.coalesce(known, known.mean().over("vehicle_id") >= 0.5, True))
