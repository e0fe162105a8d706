"""Static GTFS feeds: which one a day ran on, and which of its vehicles keep to the road."""

from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import polars as pl

from stc_pipeline.core.digests import files_digest
from stc_pipeline.traces.formats.gtfs_static import feed_files, feeds_in, off_road_services, valid_span


class StaticFeed(NamedTuple):
    path: Path
    digest: str
    first_day: date
    last_day: date

    def is_valid(self, day: date) -> bool:
        return self.first_day <= day <= self.last_day


@lru_cache(maxsize=256)
def described(path: Path, digest: str) -> StaticFeed:
    return StaticFeed(path, digest, *valid_span(path))


def static_feeds(path: Path) -> list[StaticFeed]:
    """Those that traces.gtfs names."""
    return [described(feed, files_digest(feed_files(feed))) for feed in feeds_in(path)]


def choose_feed(
    day: date, present: Sequence[StaticFeed], kept: Sequence[StaticFeed] = (), built_with: str | None = None
) -> StaticFeed:
    """The one that the day was built with; else the newest that is valid on it; else the one nearest in time."""
    former = [feed for feed in (*present, *kept) if feed.digest == built_with]
    # A feed for the very same dates is a correction, and not the next timetable.
    former = [feed for feed in present if former and feed[2:] == former[0][2:]][-1:] or former
    for feeds in (former[:1], present, kept):
        if valid := [feed for feed in feeds if feed.is_valid(day)]:
            return max(reversed(valid), key=lambda feed: feed.first_day)
    return min(former or reversed(present), key=lambda feed: max(feed.first_day - day, day - feed.last_day))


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
