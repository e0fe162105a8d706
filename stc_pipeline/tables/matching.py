"""matched_points and vehicle_stops, and network_gaps: where they show the map to be wrong."""

from collections import Counter

from stc_pipeline.engine.pipeline import Need, TableBuild
from stc_pipeline.matching.gaps import find_gaps
from stc_pipeline.matching.match import own_stops
from stc_pipeline.matching.moves import STATUSES
from stc_pipeline.stages.match import MATCHED_COLUMNS, learn_matcher, match_records, matching_lead_s, metres_driven
from stc_pipeline.store.schemas import AT_STOP, FIRST_VEHICLE, JOURNEY, RECORDED, REPORTED, TRIP, VEHICLE, Column, Table
from stc_pipeline.tables.support.checks import share_check
from stc_pipeline.tables.support.declaring import ROADS, table
from stc_pipeline.tables.support.feeds import feed_of, fleet_sources

# Below this share of records with a step, trips are being cut too often.
FEWEST_STEPS_SHARE = 0.4
MATCHING = (share_check("matched_points", "matched_share", "Most records lie on the network.", "matched_share"),)


@table(
    Table(
        "matched_points",
        "matching",
        "One row per row of raw_traces.",
        (
            VEHICLE,
            RECORDED,
            Column("segment_id", "VARCHAR", "The segment it was on; NULL if unmatched."),
            Column("offset_m", "FLOAT", "Distance from the segment's start."),
            Column("error_m", "FLOAT", "Distance from the fix to the segment."),
            Column(
                "status",
                "VARCHAR",
                "`matched`, `parked`, `duplicate`, or why unmatched: `off_network`, `outlier`, `other_mode`.",
            ),
            REPORTED,
            Column("step_m", "FLOAT", "Distance driven since the trip's previous record; NULL where a trip starts."),
            Column("step_s", "DOUBLE", "Time since that record."),
            Column("previous_segment_id", "VARCHAR", "The segment of that record."),
            Column("previous_offset_m", "FLOAT", "Its offset."),
            TRIP,
            JOURNEY,
            FIRST_VEHICLE,
            AT_STOP,
        ),
    ),
    Table(
        "vehicle_stops",
        "matching",
        "One row per wait that was the vehicle's own, and so gave no speed.",
        (
            VEHICLE,
            Column("segment_id", "VARCHAR", "The segment on or beside which it waited."),
            Column("started_at", "TIMESTAMPTZ", "Its first record."),
            Column("ended_at", "TIMESTAMPTZ", "Its last record."),
            Column("duration_s", "FLOAT", "The time between them."),
            Column(
                "reason",
                "VARCHAR",
                "`trip_change`, `value_change`, `off_road`, `long`, `passed`, `rank`, `turned_back` or `alone`.",
            ),
        ),
    ),
    sources=fleet_sources,
    needs=(ROADS, Need("raw_traces", days_before=1)),
    settings=("timezone", "matching", "traces.keep_columns"),
    revision="6",
    checks=MATCHING,
)
def matched_points(build: TableBuild) -> None:
    """Puts each record on a segment, following trips that began the day before."""
    network, settings, feed = build.network, build.settings, feed_of(build.pipeline.project, build.grid.day)
    columns, n_records = [*MATCHED_COLUMNS, *build.kept], build.n_rows("raw_traces")
    matcher = learn_matcher(network, settings, feed, build.in_phase(0, 10).chunks("raw_traces", columns), n_records)
    records = build.in_phase(10, 70).chunks("raw_traces", columns, matching_lead_s(settings))
    counts: Counter[str] = Counter()
    n_steps, driven_m = 0, 0
    with (
        build.store.scratch() as scratch,
        build.keeping_writer("matched_points") as out,
        build.writer("vehicle_stops") as stops_out,
    ):
        for points in match_records(matcher, settings, feed, build.grid, records, scratch):
            counts.update(dict(points["status"].value_counts().rows()))
            n_steps, driven_m = n_steps + points["step_m"].count(), driven_m + metres_driven(points)
            out.write(build.as_stored(points))
            stops_out.write(network.with_ids(own_stops(points)))
            build.in_phase(70, 100).report(counts.total(), n_records)
        out.stats.update({status: counts[status] for status in STATUSES}, driven_m=driven_m)
        n_on_road = counts.total() - counts["other_mode"]
        out.stats["matched_share"] = (counts["matched"] + counts["parked"] + counts["duplicate"]) / max(n_on_road, 1)
    if n_steps < FEWEST_STEPS_SHARE * counts["matched"]:
        build.warnings.append(
            f"{build.grid.day}: only {n_steps / counts['matched']:.0%} of the matched records follow on from another, "
            "so few give a travel time. If records are far apart, raise or remove matching.max_gap_s."
        )


@table(
    Table(
        "network_gaps",
        "matching",
        "One row per place where several vehicles drove although the map has no way for them.",
        (
            Column("kind", "VARCHAR", "`missing_road`, or `against_oneway`."),
            Column("lon", "DOUBLE", "The middle of the place, to about 100 m."),
            Column("lat", "DOUBLE", "Its latitude."),
            Column("segment_id", "VARCHAR", "The one-way segment; for a missing road, the nearest."),
            Column("name", "VARCHAR", "That segment's street."),
            Column("length_m", "FLOAT", "How far the place reaches."),
            Column("n_vehicles", "INTEGER", "Vehicles that drove there."),
            Column("n_records", "INTEGER", "Their records."),
        ),
    ),
    needs=(ROADS, Need("raw_traces"), Need("matched_points")),
    revision="3",
)
def network_gaps(build: TableBuild) -> None:
    """Finds where the fleet drives off the map's roads, or against its one-ways."""
    places = build.chunks("raw_traces", ["vehicle_id", "recorded_at", "lon", "lat"])
    matches = build.chunks("matched_points", ["vehicle_id", "first_vehicle_id", "segment_id", "status", "step_m"])
    # The two tables have the same rows in the same order, and so the same chunks.
    chunks = (raw.hstack(matched.drop("vehicle_id")) for raw, matched in zip(places, matches, strict=True))
    gaps = build.network.with_ids(find_gaps(build.network.roads, chunks))
    with build.writer("network_gaps") as out:
        out.write(gaps.with_columns(build.network.segments["name"].gather(gaps["segment"])))
