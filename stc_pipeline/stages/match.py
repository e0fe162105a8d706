"""From clean records to matched points."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import polars as pl

from stc_pipeline.config.settings import Settings
from stc_pipeline.core.clock import US, DayGrid
from stc_pipeline.matching.match import Matcher, match_day, prepare, with_habits
from stc_pipeline.matching.moves import TUNNEL_MAX_GAPS
from stc_pipeline.stages.network import Network
from stc_pipeline.stages.timetables import StaticFeed, with_modes

# How far into the day before a vehicle is followed to find where it came from.
TRACKING_LEAD_S = 1800
MATCHED_COLUMNS = [
    *("vehicle_id", "recorded_at", "lon", "lat", "speed_kmh", "heading_deg"),
    *("trip_ref", "route_ref", "journey_start", "is_at_stop", "fix_error_m"),
]


def matching_lead_s(settings: Settings) -> float:
    """How much of the day before the matcher needs, to follow the trips that cross midnight."""
    return max(TUNNEL_MAX_GAPS * settings.matching.max_gap_s, TRACKING_LEAD_S)


def is_in_lead(grid: DayGrid, lead_s: float) -> pl.Expr:
    """Whether a record is of the last `lead_s` of this day."""
    since, until = (pl.lit(grid.end_us - round(back_s * US)).cast(pl.Datetime("us", "UTC")) for back_s in (lead_s, 0))
    return pl.col("recorded_at").is_between(since, until, "left")


def with_lead(chunks: Iterable[pl.DataFrame], lead: pl.DataFrame | None) -> Iterator[pl.DataFrame]:
    """Each vehicle's rows, preceded by its rows in `lead`, which are those of the end of the day before."""
    for chunk in chunks:
        if lead is not None and len(lead):
            theirs = lead.filter(pl.col("vehicle_id").is_in(chunk["vehicle_id"].unique().implode()))
            chunk = theirs.merge_sorted(chunk, "vehicle_id", maintain_order=True).rechunk()
        yield chunk


def learn_matcher(
    network: Network, settings: Settings, feed: StaticFeed | None, records: Iterable[pl.DataFrame], n_records: int
) -> Matcher:
    """A matcher that knows the habits of the fleet in `records`."""
    matcher = prepare(network.roads, settings.matching, network.labels)
    return with_habits(matcher, (with_modes(chunk, feed) for chunk in records), n_records, settings.execution.threads)


def match_records(
    matcher: Matcher,
    settings: Settings,
    feed: StaticFeed | None,
    grid: DayGrid,
    records: Iterable[pl.DataFrame],
    scratch: Path,
) -> Iterator[pl.DataFrame]:
    """Rows of matched_points. Records from before the grid only show where a vehicle came from."""
    is_today = pl.col("recorded_at").dt.epoch("us") >= grid.start_us
    chunks = (with_modes(chunk, feed) for chunk in records)
    return (points.filter(is_today) for points in match_day(matcher, chunks, scratch, settings.execution.threads))


def metres_driven(points: pl.DataFrame) -> int:
    return int(points["step_m"].cast(pl.Int64).sum())
