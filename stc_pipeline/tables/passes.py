"""traversals and stop_calls."""

import math
from collections.abc import Iterable, Iterator
from datetime import date
from functools import partial

import numpy as np
import polars as pl

from stc_pipeline.core.workers import shared_map
from stc_pipeline.engine.pipeline import Need, Pipeline, fingerprint
from stc_pipeline.measure.delays.learning import STEP_COLUMNS, Delays, no_delays, passes_and_calls
from stc_pipeline.measure.selection import meets, with_steps
from stc_pipeline.tables.support.builder import ROADS, TableBuild, table
from stc_pipeline.tables.support.network_file import file_digest
from stc_pipeline.traces.formats.gtfs_static import feed_files, read_timetable

# A larger fleet learns its delays in groups, which bounds the memory and gives each thread one.
GROUP_ROWS = 600_000


def feed_sources(pipeline: Pipeline, day: date | None) -> dict[str, str]:
    feed = pipeline.project.gtfs_path
    return {"static feed": fingerprint([file_digest(file) for file in feed_files(feed)])} if feed else {}


@table(
    also_writes=("stop_calls",),
    reads=(ROADS, Need("matched_points")),
    settings=("matching.gps_noise_m", "measure.where"),
    sources=feed_sources,
    revision="4",
)
def traversals(build: TableBuild) -> None:
    """Times every pass over a segment, by where the day's fleet lost its time."""
    network, where, feed = build.network, build.settings.measure.where, build.pipeline.project.gtfs_path
    timetable = read_timetable(feed) if feed else None
    known = no_delays(network.roads, network.labels, float(build.settings.matching.gps_noise_m), timetable)
    columns = [*STEP_COLUMNS, *build.kept, *["trip_ref"] * bool(feed)]
    built = build.store.read_record("matched_points", build.grid.day)
    groups = _equal_groups(build.chunks("matched_points", columns), built.rows if built else 0)
    n_calls = n_known = 0
    with (
        build.store.scratch() as scratch,
        build.keeping_writer("traversals") as out,
        build.writer("stop_calls") as calls_out,
    ):
        for passes, calls in shared_map(partial(timed, known, where), groups, scratch, build.threads):
            out.write(build.as_stored(network.with_ids(passes)))
            calls_out.write(calls)
            n_calls, n_known = n_calls + len(calls), n_known + (calls["trip_id"].count() if len(calls) else 0)
    if feed and built and built.rows and n_known <= n_calls / 2:
        build.warnings.append(
            f"{build.grid.day}: {n_known:,} of {n_calls:,} calls at stops are on trips that {feed.name} lists, and "
            "only those reach stop_to_stop_times. Check traces.gtfs is of these dates, and traces.trip_column."
        )


def timed(known: Delays, where: str | None, points: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The other records stand in other places and for other reasons, so they are timed apart."""
    parts = {True: points}
    if where:
        is_traffic = meets(points, where)[1]
        parts = {True: with_steps(points, is_traffic), False: with_steps(points, ~is_traffic)}
    found = {is_traffic: passes_and_calls(known, part) for is_traffic, part in parts.items()}
    passes = pl.concat(rows.with_columns(is_traffic=is_traffic) for is_traffic, (rows, _) in found.items())
    calls = [rows for _, rows in found.values() if len(rows)]
    return (
        passes.sort("vehicle_id", "entered_at") if where else passes,
        pl.concat(calls).sort("vehicle_id", "arrived_at", "stop_id") if calls else pl.DataFrame(),
    )


def _equal_groups(chunks: Iterable[pl.DataFrame], n_rows: int) -> Iterator[pl.DataFrame]:
    """Whole vehicles, in as few groups as hold about GROUP_ROWS each. Where they divide is not up to the chunks."""
    size, first_row = max(n_rows, 1) / max(math.ceil(n_rows / GROUP_ROWS), 1), 0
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
