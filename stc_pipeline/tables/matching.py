"""matched_points and vehicle_stops, and network_gaps: where they show the map to be wrong."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime

import polars as pl

from stc_pipeline.engine.pipeline import Need
from stc_pipeline.matching.gaps import find_gaps
from stc_pipeline.matching.match import match_day, own_stops, prepare, with_habits
from stc_pipeline.matching.moves import STATUSES, TUNNEL_MAX_GAPS
from stc_pipeline.tables.support.builder import ROADS, TableBuild, table
from stc_pipeline.tables.support.checks import share_check
from stc_pipeline.tables.support.feeds import feed_of, feed_sources, with_modes

# How far into the day before a vehicle is followed to find where it came from.
TRACKING_LEAD_S = 1800
# Below this share of records with a step, trips are being cut too often.
FEWEST_STEPS_SHARE = 0.4
MATCHED_COLUMNS = [
    *("vehicle_id", "recorded_at", "lon", "lat", "speed_kmh", "heading_deg"),
    *("trip_ref", "route_ref", "journey_start", "fix_error_m"),
]
MATCHING = (share_check("matched_points", "matched_share", "Most records lie on the network.", "matched_share"),)


def in_phase(build: TableBuild, first_percent: int, last_percent: int) -> TableBuild:
    """The same build, whose progress fills only this part of the bar."""
    span = last_percent - first_percent
    return replace(build, report=lambda done, total: build.report(first_percent * total + span * done, 100 * total))


def road_records(build: TableBuild, lead_s: float = 0) -> Iterator[pl.DataFrame]:
    """Chunks of raw_traces with what the matcher reads, in which trains and ferries are marked."""
    feed = feed_of(build.pipeline.project, build.grid.day)
    columns = [*MATCHED_COLUMNS, *build.kept]
    return (with_modes(chunk, feed) for chunk in build.chunks("raw_traces", columns, lead_s))


@table(
    also_writes=("vehicle_stops",),
    sources=feed_sources,
    reads=(ROADS, Need("raw_traces", days_before=1)),
    settings=("timezone", "matching", "traces.keep_columns"),
    revision="5",
    checks=MATCHING,
)
def matched_points(build: TableBuild) -> None:
    """Puts each record on a segment, following trips that began the day before."""
    network, settings = build.network, build.settings.matching
    raw = build.store.read_record("raw_traces", build.grid.day)
    matcher = prepare(network.roads, settings, network.labels)
    matcher = with_habits(matcher, road_records(in_phase(build, 0, 10)), raw.rows if raw else 0, build.threads)
    lead_s = max(TUNNEL_MAX_GAPS * settings.max_gap_s, TRACKING_LEAD_S)
    chunks, writing = road_records(in_phase(build, 10, 70), lead_s), in_phase(build, 70, 100)
    is_today = pl.col("recorded_at") >= datetime.fromtimestamp(build.grid.start_us / 1e6, UTC)
    counts: Counter[str] = Counter()
    n_steps, driven_m = 0, 0
    with (
        build.store.scratch() as scratch,
        build.keeping_writer("matched_points") as out,
        build.writer("vehicle_stops") as stops_out,
    ):
        for points in match_day(matcher, chunks, scratch, build.threads):
            today = points.filter(is_today)
            counts.update(dict(today["status"].value_counts().rows()))
            n_steps, driven_m = n_steps + today["step_m"].count(), driven_m + int(today["step_m"].cast(pl.Int64).sum())
            out.write(build.as_stored(network.with_ids(today)))
            stops_out.write(network.with_ids(own_stops(today)))
            writing.report(counts.total(), raw.rows if raw else 0)
        out.stats.update({status: counts[status] for status in STATUSES}, driven_m=driven_m)
        out.stats["matched_share"] = (counts["matched"] + counts["parked"]) / max(
            counts.total() - counts["other_mode"], 1
        )
    if n_steps < FEWEST_STEPS_SHARE * counts["matched"]:
        build.warnings.append(
            f"{build.grid.day}: only {n_steps / counts['matched']:.0%} of the matched records follow on from another, "
            "so few give a travel time. If records are far apart, raise or remove matching.max_gap_s."
        )


@table(reads=(ROADS, Need("raw_traces"), Need("matched_points")), revision="3")
def network_gaps(build: TableBuild) -> None:
    """Finds where the fleet drives off the map's roads, or against its one-ways."""
    places = build.chunks("raw_traces", ["vehicle_id", "recorded_at", "lon", "lat"])
    matches = build.chunks("matched_points", ["vehicle_id", "segment_id", "status", "step_m"])
    # The two tables have the same rows in the same order, and so the same chunks.
    chunks = (raw.hstack(matched.drop("vehicle_id")) for raw, matched in zip(places, matches, strict=True))
    gaps = build.network.with_ids(find_gaps(build.network.roads, chunks))
    with build.writer("network_gaps") as out:
        out.write(
            gaps.with_columns(build.store.read("road_segments", columns=["name"])["name"].gather(gaps["segment"]))
        )
