"""traversals, and what is found along with them: vehicle_days, stop_calls and stop_legs."""

import math
from collections.abc import Iterable, Iterator
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.config.settings import MeasureSettings
from stc_pipeline.core.workers import shared_map
from stc_pipeline.core.zones import today
from stc_pipeline.engine.pipeline import Check, Need, Pipeline, Verdict
from stc_pipeline.measure import legs
from stc_pipeline.measure.delays.learning import STEP_COLUMNS, Delays, no_delays, passes_and_calls
from stc_pipeline.measure.selection import meets, with_steps
from stc_pipeline.measure.vehicles import compare_paces, describe_trackers, describe_vehicles, with_trackers
from stc_pipeline.tables.support.builder import ROADS, TableBuild, table
from stc_pipeline.tables.support.checks import record_of
from stc_pipeline.tables.support.feeds import BUILT_WITH, StaticFeed, feed_of, feed_sources, keep_feed
from stc_pipeline.traces.formats.gtfs_static import read_timetable

# A larger fleet learns its delays in groups, which bounds the memory and gives each thread one.
GROUP_ROWS, GROUP_M = 600_000, 150e6
TRACKER_COLUMNS = ["tracker_unit", "tracker_clock_s", "tracker_faults"]
# These leave a vehicle's records usable, and come of how a feed is polled as often as of the tracker.
EVERYDAY_FAULTS = ("stale_position", "no_fix", "other_unit")
NAMED_VEHICLES = 5


def trackers_agree(pipeline: Pipeline, day: date | None) -> Verdict:
    """The ids are read from the table, since a build's record outlasts `stc forget` and must hold none."""
    if not record_of(pipeline, "vehicle_days", day).stats["n_faulty"]:
        return Verdict(True, "no vehicle disagrees with its own positions or with the fleet")
    rows = _faulty(pipeline.store.read("vehicle_days", day)).sort("is_set_aside", descending=True, maintain_order=True)
    named = ", ".join(
        f"{name} ({faults})" for name, faults in rows.select("vehicle_id", "faults")[:NAMED_VEHICLES].rows()
    )
    counts = f"{len(rows):,} with a faulty tracker, {rows['is_set_aside'].sum():,} of them set aside"
    return Verdict(False, f"{counts}: {named}{' ...' * (len(rows) > NAMED_VEHICLES)}. See vehicle_days")


def _faulty(vehicles: pl.DataFrame) -> pl.DataFrame:
    return vehicles.filter(pl.col("faults").str.split(",").list.set_difference(EVERYDAY_FAULTS).list.len() > 0)


@table(
    also_writes=("vehicle_days", "stop_calls", "stop_legs"),
    reads=(ROADS, Need("raw_traces"), Need("matched_points")),
    settings=("matching.gps_noise_m", "measure.where", "measure.max_pace_ratio"),
    sources=feed_sources,
    revision="5",
    checks=(Check("vehicle_days", "trackers_agree", "No tracker is faulty or set aside.", trackers_agree, True),),
)
def traversals(build: TableBuild) -> None:
    """Times every pass over a segment, by where the day's fleet lost its time, and judges each vehicle."""
    network, feed = build.network, feed_of(build.pipeline.project, build.grid.day)
    timetable = read_timetable(feed.path) if feed else None
    known = no_delays(network.roads, network.labels, float(build.settings.matching.gps_noise_m), timetable)
    columns = [*STEP_COLUMNS, *build.kept, *["trip_ref", "journey_start"] * bool(feed)]
    built = build.store.read_record("matched_points", build.grid.day)
    n_rows, driven_m = (built.rows, built.stats.get("driven_m", 0)) if built else (0, 0)
    n_groups = math.ceil(max(n_rows / GROUP_ROWS, driven_m / GROUP_M, 1))
    groups = _equal_groups(build.chunks("matched_points", columns), max(n_rows, 1) / n_groups)
    trackers = pl.concat(map(describe_trackers, build.chunks("raw_traces", ["vehicle_id", *TRACKER_COLUMNS])))
    n_calls, n_known, driven, vehicles = 0, 0, [], []
    with (
        build.store.scratch() as scratch,
        build.keeping_writer("traversals") as out,
        build.writer("vehicle_days") as vehicles_out,
        build.writer("stop_calls") as calls_out,
        build.writer("stop_legs") as legs_out,
    ):
        for found in shared_map(partial(timed, known, build.settings.measure), groups, scratch, build.threads):
            out.write(build.as_stored(network.with_ids(found.passes)))
            calls_out.write(found.calls)
            vehicles.append(with_trackers(found.vehicles, trackers))
            vehicles_out.write(vehicles[-1])
            if len(found.calls):
                n_calls, n_known = n_calls + len(found.calls), n_known + found.calls["trip_id"].count()
                driven.append(legs.typical_legs(found.calls, found.passes))
        vehicles_out.stats["n_faulty"] = sum(len(_faulty(rows)) for rows in vehicles)
        vehicles_out.stats["n_set_aside"] = sum(int(rows["is_set_aside"].sum()) for rows in vehicles)
        if timetable and driven:
            lines = build.store.read("road_segments", columns=["geometry"])["geometry"]
            legs_out.write(legs.drawn(pl.concat(driven), timetable.stops, network.roads, lines))
        if feed and built and built.rows and _fits(build, feed, n_calls, n_known):
            keep_feed(build.pipeline.project, feed)
            out.stats[BUILT_WITH] = feed.digest


def _fits(build: TableBuild, feed: StaticFeed, n_calls: int, n_known: int) -> bool:
    """Whether the day is over and ran this feed's trips, so that it is to keep the feed."""
    day = build.grid.day
    if not feed.is_valid(day):
        build.warnings.append(
            f"{day}: no static feed is valid on this day, so {feed.path.name} was used, which is for {feed.first_day} "
            f"to {feed.last_day}. Make traces.gtfs a folder, and put the feed of that time in it too."
        )
    elif n_known <= n_calls / 2:
        build.warnings.append(
            f"{day}: {n_known:,} of {n_calls:,} calls at stops are on trips that {feed.path.name} lists, and "
            "only those reach stop_to_stop_times. Check traces.gtfs is of these dates, and traces.trip_column."
        )
    return n_known > n_calls / 2 and day < today(build.settings.timezone)


class Timed(NamedTuple):
    passes: pl.DataFrame
    calls: pl.DataFrame
    vehicles: pl.DataFrame
    """As `describe_vehicles` gives them."""


def timed(known: Delays, settings: MeasureSettings, points: pl.DataFrame) -> Timed:
    """Records that fail measure.where stand in other places and for other reasons, so they are timed apart."""
    is_traffic = meets(points, settings.where)[1] if settings.where else pl.repeat(True, len(points), eager=True)
    paces = compare_paces(known.graph, known.labels, with_steps(points, is_traffic), settings.max_pace_ratio)
    is_believed = ~points["vehicle_id"].is_in(paces.drop_nulls("verdict")["vehicle_id"].implode())
    parts = {True: is_traffic} | ({False: ~is_traffic} if settings.where else {})
    found = {kind: passes_and_calls(known, with_steps(points, rows & is_believed)) for kind, rows in parts.items()}
    passes = pl.concat(rows.with_columns(is_traffic=kind) for kind, (rows, _) in found.items())
    calls = [rows for _, rows in found.values() if len(rows)]
    return Timed(
        passes.sort("vehicle_id", "entered_at") if settings.where else passes,
        pl.concat(calls).sort("vehicle_id", "arrived_at", "stop_id") if calls else pl.DataFrame(),
        describe_vehicles(points, paces),
    )


def _equal_groups(chunks: Iterable[pl.DataFrame], size: float) -> Iterator[pl.DataFrame]:
    """Whole vehicles, in groups of about `size` rows. Where they divide is not up to the chunks."""
    first_row = 0
    held: dict[int, list[pl.DataFrame]] = {}
    for chunk in chunks:
        runs = chunk["vehicle_id"].rle().struct.field("len").to_numpy().astype(np.int64)
        group = pl.Series("group", np.repeat((first_row + np.cumsum(runs) - runs) // size, runs).astype(int))
        for (number,), rows in chunk.with_columns(group).partition_by("group", as_dict=True).items():
            held.setdefault(int(str(number)), []).append(rows)
        first_row += len(chunk)
        for done in sorted(held)[:-1]:
            yield pl.concat(held.pop(done))
    yield from map(pl.concat, held.values())
