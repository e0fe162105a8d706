"""corridor_segments, corridor_times and congestion_events."""

from collections.abc import Iterable
from datetime import date

import numpy as np
import polars as pl

from stc_pipeline.answers import events
from stc_pipeline.answers.corridors import corridor_rows, departure_times
from stc_pipeline.answers.departures import SPEED_COLUMNS
from stc_pipeline.answers.driving import SpeedTable, log_sd
from stc_pipeline.answers.places import RoadFinder
from stc_pipeline.config.settings import Settings
from stc_pipeline.core.clock import US, DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.engine.pipeline import Need
from stc_pipeline.store.grids import read_grid
from stc_pipeline.store.partitions import Store
from stc_pipeline.tables.speeds import plus_needs, plus_problem
from stc_pipeline.tables.state.days import is_partial
from stc_pipeline.tables.support.builder import GRID, PAIRS, ROADS, TableBuild, table
from stc_pipeline.tables.support.grid_writer import blocks_of
from stc_pipeline.tables.support.plus_inputs import calendar_sources
from stc_pipeline.tables.support.stored import Network, instant_of, number_of, segment_labels

TIMES = ("travel_time_s", "travel_time_low_s", "travel_time_high_s", "observed_share")
PASS_COLUMNS = ["vehicle_id", "segment_id", "entered_at", "left_at", "distance_m", "dwell_s", "is_traffic"]
# Whether a jam is usual is judged on this many earlier days of its type, at most.
LIKE_DAYS = 5


@table(reads=(ROADS,), settings=("corridors",), revision="2")
def corridor_segments(build: TableBuild) -> None:
    """Finds the way through each corridor's points on the present network."""
    with build.writer("corridor_segments") as out:
        if build.settings.corridors:
            names = build.store.read("road_segments", columns=["name"])["name"]
            rows = corridor_rows(
                RoadFinder(build.network.roads), names, build.settings.corridors, build.warnings.append
            )
            out.write(build.network.with_ids(rows))


@table(reads=(ROADS, Need("corridor_segments"), Need("completed_speeds"), Need("probe_evidence")), settings=GRID)
def corridor_times(build: TableBuild) -> None:
    """Drives each corridor through the day's speeds, setting off at the start of every interval."""
    legs, grid = build.store.read("corridor_segments"), build.grid
    with build.writer("corridor_times") as out:
        if legs.is_empty():
            return
        ids = legs["segment_id"].unique().sort()
        kmh, low, high = read_grid(build.store, grid, ids, SPEED_COLUMNS)
        speeds = SpeedTable((np.append(grid.starts_us()[1:], grid.end_us) - grid.start_us) / US, kmh)
        column = pl.col("segment_id").cast(pl.Enum(ids)).to_physical().alias("column")
        seen = _rows_on(build.store, "probe_evidence", grid.day, ids).select(number_of("interval_start", grid), column)
        is_observed = np.zeros(kmh.shape, bool)
        is_observed[tuple(seen.to_numpy().T)] = True
        for rows in build.network.with_rows(legs.with_columns(column)).partition_by("corridor"):
            limit_ms = build.network.roads.graph.limit_ms[rows["segment"].to_numpy()]
            path = rows["column"].to_numpy(), rows["length_m"].to_numpy(), limit_ms
            times = pl.DataFrame(departure_times(speeds, log_sd(low, high), is_observed, *path), TIMES, orient="row")
            start = instant_of(pl.int_range(pl.len()), grid)
            out.write(times.with_columns(corridor=pl.lit(rows["corridor"][0]), interval_start=start))


def _rows_on(store: Store, table: str, day: date, ids: pl.Series) -> pl.DataFrame:
    rows = pl.scan_parquet(store.path(table, day), glob=False, hive_partitioning=False)
    return rows.filter(pl.col("segment_id").is_in(ids.implode())).collect()


def _event_reads(settings: Settings) -> tuple[Need, ...]:
    days = settings.completion.history_days
    jams = (PAIRS, *plus_needs(days)) if settings.method == "stc" else (Need("pace_sums", days),)
    return ROADS, Need("segment_names"), Need("completed_speeds"), Need("traversals"), *jams


def _stored_jams(build: TableBuild) -> tuple[pl.DataFrame, Array]:
    """The jammed cells, and by segment the day's median speed of those that have any."""
    rows = pl.scan_parquet(build.store.path("completed_speeds", build.day), glob=False, hive_partitioning=False)
    rows = rows.filter(pl.col("jam_probability") >= events.LIKELY)
    rows = rows.select("segment_id", "speed_kmh", "jam_probability", interval=number_of("interval_start", build.grid))
    cells, usual_kmh = build.network.with_rows(rows.collect()), build.network.roads.limit_kmh.copy()
    if len(segments := cells["segment"].unique().to_numpy()):
        speeds = read_grid(build.store, build.grid, build.network.roads.ids.gather(segments), ["speed_kmh"])[0]
        usual_kmh[segments] = np.median(speeds, axis=0)
    return cells, usual_kmh


def _estimated_jams(build: TableBuild) -> tuple[pl.DataFrame, Array]:
    """The same under the published method, which has no chance of a jam. There is one definition, so it is borrowed."""
    network, estimates = build.network, plus_problem(build).completing(True)
    parts, usual_kmh = [], network.roads.limit_kmh.copy()
    for segments in blocks_of(np.arange(len(network.roads)), network.id_ranks, build.grid.n_intervals):
        found = estimates.speeds(segments)
        row, interval = jammed = np.nonzero(found.jam_probability >= events.LIKELY)
        values = {"speed_kmh": found.kmh[jammed], "jam_probability": found.jam_probability[jammed]}
        parts.append(pl.DataFrame({"segment": segments[row], "interval": interval, **values}))
        usual_kmh[segments] = np.median(found.kmh, axis=1)
    return pl.concat(parts).cast({"segment": pl.Int32, "interval": pl.Int32}), usual_kmh


@table(reads=_event_reads, settings=GRID, sources=calendar_sources, revision="3")
def congestion_events(build: TableBuild) -> None:
    """Joins the day's jammed cells into events, and keeps those in which several vehicles lost time."""
    grid, network = build.grid, build.network
    jammed = _estimated_jams(build) if build.settings.method == "stc" else _stored_jams(build)
    jams = events.find_jams(*jammed, network.roads.graph, grid.interval_s, network.roads.street)
    open_from = grid.n_intervals
    if is_partial(build.store, grid.day) and len(times := build.store.read("raw_traces", grid.day, ["recorded_at"])):
        # A jam that lasts until the newest record has not ended; it has only not been seen since.
        open_from = times.select(number_of("recorded_at", grid).max()).item() - 1
    passes = build.chunks("traversals", PASS_COLUMNS)
    earlier = [day for day in build.days_read("pace_sums")[1:] if build.settings.calendar.are_alike(day, grid.day)]
    with build.writer("congestion_events") as out:
        out.write(event_rows(network, segment_labels(build.store), jams, passes, grid, earlier, open_from))


def event_rows(
    network: Network,
    names: pl.Series,
    jams: events.Jams,
    passes: Iterable[pl.DataFrame],
    grid: DayGrid,
    earlier: list[date],
    open_from: int,
) -> pl.DataFrame:
    """Rows of congestion_events. One that reaches the interval `open_from` has no end.

    `earlier` are the days of this one's type, newest first.
    """
    roads = network.roads
    witnesses = pl.concat(events.slow_passes(jams, chunk, grid) for chunk in passes)
    if (found := events.describe_events(jams, witnesses, roads.graph)).is_empty():
        return found
    ids = roads.ids.gather(found["segments"].explode().unique())
    sums = (network.with_rows(_rows_on(network.store, "pace_sums", day, ids)) for day in earlier[:LIKE_DAYS])
    found = events.against_usual(found, witnesses, roads.graph, grid.clock_s(), sums)
    end = pl.min_horizontal(instant_of(pl.col("last") + 1, grid), pl.lit(grid.end_us).cast(pl.Datetime("us", "UTC")))
    return network.with_ids(found).with_columns(
        name=names.gather(found["segment"]),
        started_at=instant_of(pl.col("first"), grid),
        ended_at=pl.when(pl.col("last") < open_from).then(end),
        segment_ids=pl.Series([roads.ids.gather(members) for members in found["segments"]]),
    )
