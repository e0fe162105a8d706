"""Which static feed a day is built with. The store keeps a copy of each, so that a new feed never rewrites the past."""

import zipfile
from datetime import date
from shutil import copyfile

from stc_pipeline.core.digests import fingerprint
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.project import Project
from stc_pipeline.stages.timetables import StaticFeed, choose_feed, described, static_feeds
from stc_pipeline.traces.formats.gtfs_static import feed_files

FOLDER = ".feeds"
# The figure in a day's traversals that names the feed whose trips it ran.
BUILT_WITH = "static_feed"


def feed_of(project: Project, day: date) -> StaticFeed | None:
    if project.gtfs_path is None:
        return None
    kept = [described(path, path.stem) for path in sorted((project.store.root / FOLDER).glob("[!.]*.zip"))]
    built = project.store.read_record("traversals", day)
    return choose_feed(day, static_feeds(project.gtfs_path), kept, built.stats.get(BUILT_WITH) if built else None)


def fleet_sources(pipeline: Pipeline, day: date | None) -> dict[str, str]:
    """The static feed, and what [fleets] says of how records are matched and measured."""
    settings, feed = pipeline.project.settings, feed_of(pipeline.project, day) if day else None
    sources = {"static feed": feed.digest} if feed else {}
    if settings.fleets:
        fleets = [
            (fleet.name, fleet.where, fleet.is_where_inherited, fleet.traces.gtfs) for fleet in settings.all_fleets
        ]
        sources["setting fleets"] = fingerprint([fleets, settings.kept])
    return sources


def keep_feed(project: Project, feed: StaticFeed) -> None:
    if not (copy := project.store.root / FOLDER / f"{feed.digest}.zip").exists():
        with project.store.replacing(copy) as draft:
            if not feed.path.is_dir():
                copyfile(feed.path, draft)
                return
            with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
                for file in feed_files(feed.path):
                    archive.write(file, file.name)
