"""The stops of a static GTFS feed, the order in which each trip serves them, and the days for which it is valid."""

from datetime import date
from pathlib import Path
from typing import NamedTuple

import polars as pl

from stc_pipeline.core.errors import InputError
from stc_pipeline.network.formats.gtfs import FIX, is_feed, read_routes, read_stops, read_table, read_trips


class Timetable(NamedTuple):
    stops: pl.DataFrame
    """Columns stop (the row), stop_id, stop_name, lon and lat."""
    trips: pl.DataFrame
    """Columns trip_id, route_id, direction_id and pattern."""
    patterns: pl.DataFrame
    """Columns pattern, stop and stop_number, from 1. Trips that serve the same stops share a pattern."""
    times: pl.DataFrame
    """Columns trip_id, stop_number and scheduled_s, which is the time allowed from the stop before."""


def feeds_in(path: Path) -> list[Path]:
    """The one feed that a path names, or those in its folder."""
    if not path.exists():
        raise InputError(path, "there is no such file", FIX)
    if not path.is_dir() or is_feed(path):
        return [path]
    inside = (item for item in sorted(path.iterdir()) if not item.name.startswith("."))
    # A damaged zip counts, so that it is reported and not passed over for an older feed.
    if not (found := [item for item in inside if item.suffix.lower() == ".zip" or is_feed(item)]):
        raise InputError(path, "it holds no static feed", FIX)
    return found


def feed_files(path: Path) -> list[Path]:
    return sorted(path.glob("*.txt")) if path.is_dir() else [path]


def valid_span(path: Path) -> tuple[date, date]:
    """The feed's first and last day of service, within the dates in feed_info. A feed without dates is always valid."""

    def days(table: str, *columns: str, keep: pl.Expr | None = None) -> list[list[date]]:
        rows = read_table(path, table, [], [*columns, "exception_type"], may_lack=True)
        rows = rows if keep is None else rows.filter(keep)
        return [rows[name].str.to_date("%Y%m%d", strict=False).drop_nulls().to_list() for name in columns]

    starts, ends = days("calendar.txt", "start_date", "end_date")
    (added,) = days("calendar_dates.txt", "date", keep=pl.col("exception_type").ne_missing("2"))
    vouched_from, vouched_to = days("feed_info.txt", "feed_start_date", "feed_end_date")
    first, last = min(starts + added, default=date.min), max(ends + added, default=date.max)
    return max([first, *vouched_from]), min([last, *vouched_to])


def off_road_services(path: Path) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Two frames that say which trips and which routes run on roads. Both are empty if the feed has only buses.

    Their columns are trip_ref or route_ref, and is_on_road.
    """
    routes = read_routes(path).rename({"route_id": "route_ref"})
    if routes["is_on_road"].all():
        return routes.clear().rename({"route_ref": "trip_ref"}), routes.clear()
    return read_trips(path).select("is_on_road", trip_ref="trip_id"), routes


def read_timetable(path: Path) -> Timetable:
    """The timetable of the trips that run on roads."""
    stops, trips = read_stops(path), read_trips(path).filter("is_on_road").drop("is_on_road", "shape_id")
    times = read_table(
        path, "stop_times.txt", ["trip_id", "stop_id", "stop_sequence"], ["arrival_time", "departure_time"]
    )
    times = times.join(trips, on="trip_id", how="semi")
    stops = stops.join(times, on="stop_id", how="semi", maintain_order="left").with_row_index("stop")
    if stops.is_empty():
        raise InputError(path, "no stop of its bus trips has a position in stops.txt", FIX)
    times = times.join(stops.select("stop_id", "stop", "lon", "lat"), on="stop_id")
    times = times.sort("trip_id", pl.col("stop_sequence").cast(pl.Float64, strict=False), "stop")
    served = times.group_by("trip_id", maintain_order=True).agg("stop")
    patterns = served.select("stop").unique(maintain_order=True).with_row_index("pattern")
    trips = trips.join(served.join(patterns, on="stop").drop("stop"), on="trip_id")
    patterns = patterns.explode("stop").with_columns(stop_number=pl.int_range(1, pl.len() + 1).over("pattern"))
    return Timetable(stops, trips, patterns, _scheduled(times))


def _scheduled(times: pl.DataFrame) -> pl.DataFrame:
    """A feed may time only some of a trip's stops. The time between those is shared by distance."""

    def seconds(name: str) -> pl.Expr:
        parts = pl.col(name).str.split_exact(":", 2).struct
        hours, minutes, rest = (parts.field(f"field_{at}").cast(pl.Int32, strict=False) for at in range(3))
        return hours * 3600 + minutes * 60 + rest.fill_null(0)

    arrives, leaves = seconds("arrival_time"), seconds("departure_time")
    apart = ((pl.col("lon").diff() * pl.col("lat").radians().cos()) ** 2 + pl.col("lat").diff() ** 2).sqrt() + 1e-9
    is_first = pl.col("trip_id").ne_missing(pl.col("trip_id").shift())
    times = times.select("trip_id", arrives=arrives.fill_null(leaves), leaves=leaves.fill_null(arrives), apart=apart)
    # The legs from one timed stop to the next make a span.
    span = (is_first | is_first.shift() | pl.col("leaves").shift().is_not_null()).cum_sum()
    between_s = pl.when(~is_first).then(pl.col("arrives") - pl.col("leaves").forward_fill().shift().over("trip_id"))
    times = times.with_columns(span=span, between_s=between_s)
    share = pl.col("apart") / pl.col("apart").sum().over("span")
    return times.select(
        "trip_id",
        stop_number=pl.int_range(1, pl.len() + 1).over("trip_id"),
        scheduled_s=(pl.col("between_s").max().over("span") * share).cast(pl.Float32),
    )
