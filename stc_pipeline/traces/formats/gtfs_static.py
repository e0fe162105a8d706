"""The stops of a static GTFS feed, the order in which each trip serves them, and the days for which it is valid."""

from datetime import date
from pathlib import Path
from typing import NamedTuple
from zoneinfo import available_timezones

import polars as pl

from stc_pipeline.core.errors import InputError
from stc_pipeline.network.formats.gtfs import FIX, is_feed, read_routes, read_stops, read_table, read_trips


class Timetable(NamedTuple):
    stops: pl.DataFrame
    """Columns stop (the row), stop_id, stop_name, lon and lat."""
    trips: pl.DataFrame
    """Columns trip_id, route_id, route_name, direction_id, headsign and pattern."""
    patterns: pl.DataFrame
    """Columns pattern, stop and stop_number, from 1. Trips that serve the same stops share a pattern."""
    times: pl.DataFrame
    """Columns trip_id, stop_number, n_stops, is_timepoint, is_by_frequency, clock_s, first_clock_s and scheduled_s.

    `clock_s` is the time of departure, or of arrival at the last stop. `scheduled_s` is the time from the stop before.
    """
    timezone: str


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
    routes = read_routes(path).drop("route_name").rename({"route_id": "route_ref"})
    if routes["is_on_road"].all():
        return routes.clear().rename({"route_ref": "trip_ref"}), routes.clear()
    return read_trips(path).select("is_on_road", trip_ref="trip_id"), routes


def read_timetable(path: Path, timezone: str = "UTC") -> Timetable:
    """The timetable of the trips that run on roads. Its clock is the agency's, or else that of `timezone`."""
    stops, trips = read_stops(path), read_trips(path).filter("is_on_road").drop("is_on_road", "shape_id")
    times = read_table(
        path, "stop_times.txt", ["trip_id", "stop_id", "stop_sequence"], ["arrival_time", "departure_time", "timepoint"]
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
    by_frequency = read_table(path, "frequencies.txt", [], ["trip_id"], may_lack=True)["trip_id"]
    times = _scheduled(times).with_columns(is_by_frequency=pl.col("trip_id").is_in(by_frequency.implode()))
    zones = read_table(path, "agency.txt", [], ["agency_timezone"], may_lack=True)["agency_timezone"]
    return Timetable(stops, trips, patterns, times, min(available_timezones() & set(zones), default=timezone))


def clock_seconds(text: pl.Expr) -> pl.Expr:
    """From a time such as 25:10:00."""
    parts = text.str.split_exact(":", 2).struct
    hours, minutes, rest = (parts.field(f"field_{at}").cast(pl.Int64, strict=False) for at in range(3))
    return hours * 3600 + minutes * 60 + rest.fill_null(0)


def _scheduled(times: pl.DataFrame) -> pl.DataFrame:
    """A feed may time only some of a trip's stops. The time between those is shared by distance."""
    arrives, leaves = clock_seconds(pl.col("arrival_time")), clock_seconds(pl.col("departure_time"))
    apart = ((pl.col("lon").diff() * pl.col("lat").radians().cos()) ** 2 + pl.col("lat").diff() ** 2).sqrt() + 1e-9
    is_first = pl.col("trip_id").ne_missing(pl.col("trip_id").shift())
    times = times.with_columns(arrives=arrives.fill_null(leaves), leaves=leaves.fill_null(arrives), apart=apart)
    # The legs from one timed stop to the next make a span.
    span = (is_first | is_first.shift() | pl.col("leaves").shift().is_not_null()).cum_sum()
    between_s = pl.when(~is_first).then(pl.col("arrives") - pl.col("leaves").forward_fill().shift().over("trip_id"))
    times = times.with_columns(span=span, between_s=between_s)
    share = pl.col("apart") / pl.col("apart").sum().over("span")
    times = times.with_columns(scheduled_s=pl.col("between_s").max().over("span") * share)
    untimed_s = pl.col("leaves").forward_fill().over("trip_id") + pl.col("scheduled_s").cum_sum().over("span")
    is_last = is_first.shift(-1).fill_null(True)
    return times.select(
        "trip_id",
        pl.col("scheduled_s").cast(pl.Float32),
        stop_number=pl.int_range(1, pl.len() + 1).over("trip_id"),
        n_stops=pl.len().over("trip_id"),
        is_timepoint=pl.col("leaves").is_not_null() & pl.col("timepoint").ne_missing("0"),
        clock_s=pl.coalesce(pl.when(is_last).then("arrives").otherwise("leaves"), untimed_s),
        first_clock_s=pl.col("leaves").first().over("trip_id"),
    )
