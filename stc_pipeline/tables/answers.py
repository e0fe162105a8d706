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
from stc_pipeline.engine.pipeline import Need, TableBuild
from stc_pipeline.engine.stored import StoredNetwork, segment_labels
from stc_pipeline.stages.blocks import blocks_of
from stc_pipeline.stages.network import instant_of, number_of
from stc_pipeline.store.grids import read_grid
from stc_pipeline.store.partitions import Store
from stc_pipeline.store.schemas import CORRIDOR, SEGMENT, Column, Table
from stc_pipeline.tables.measurement import PASS_COLUMNS
from stc_pipeline.tables.model import calendar_sources
from stc_pipeline.tables.speeds import plus_needs, plus_problem
from stc_pipeline.tables.state.days import is_partial
from stc_pipeline.tables.support.declaring import GRID, PAIRS, ROADS, table

TIMES = ("travel_time_s", "travel_time_low_s", "travel_time_high_s", "observed_share")
# Whether a jam is usual is judged on this many earlier days of its type, at most.
LIKE_DAYS = 5
EVENT_COLUMNS = (
    Column("segment_id", "VARCHAR", "Its head: the segment furthest downstream."),
    Column("name", "VARCHAR", "The head's street."),
    Column("started_at", "TIMESTAMPTZ", "Start of its first interval."),
    Column("ended_at", "TIMESTAMPTZ", "End of its last; NULL while it is going on."),
    Column("max_queue_m", "FLOAT", "The most road that was jammed at once, in all its branches."),
    Column("min_speed_kmh", "FLOAT", "Its lowest speed."),
    Column("max_delay_s", "FLOAT", "Time lost over all that road at its worst, against the day's medians."),
    Column("fleet_delay_s", "FLOAT", "Time that the fleet's slow vehicles together lost in it."),
    Column("n_vehicles", "INTEGER", "Vehicles that lost time in it."),
    Column(
        "is_recurring",
        "BOOLEAN",
        "Whether half of the earlier days of this type were slow there then; NULL if none had a vehicle there.",
    ),
    Column("segment_ids", "VARCHAR[]", "All of its segments, the head first."),
    Column("excess_delay_s", "FLOAT", "Time that the fleet lost in it beyond what is usual there and then."),
    Column("probability", "FLOAT", "The chance that it was a real jam."),
)


@table(
    Table(
        "corridor_segments",
        "answers",
        "One row per corridor and segment on it.",
        (
            CORRIDOR,
            Column("position", "INTEGER", "The segment's place along the corridor, from 1."),
            SEGMENT,
            Column("name", "VARCHAR", "Its street."),
            Column("start_m", "DOUBLE", "Distance along the corridor at which it is entered."),
            Column("length_m", "DOUBLE", "Distance driven on it. The first and last may be driven in part."),
            Column("offset_m", "DOUBLE", "Distance along the segment at which it is entered."),
        ),
        is_daily=False,
    ),
    needs=(ROADS,),
    settings=("corridors",),
    revision="2",
)
def corridor_segments(build: TableBuild) -> None:
    """Finds the way through each corridor's points on the present network."""
    with build.writer("corridor_segments") as out:
        if build.settings.corridors:
            names = build.network.segments["name"]
            rows = corridor_rows(
                RoadFinder(build.network.roads), names, build.settings.corridors, build.warnings.append
            )
            out.write(build.network.with_ids(rows))


@table(
    Table(
        "corridor_times",
        "answers",
        "One row per corridor and interval of departure.",
        (
            CORRIDOR,
            Column("interval_start", "TIMESTAMPTZ", "The time of departure."),
            Column("travel_time_s", "FLOAT", "Time to drive it, at each segment's speed when the drive reaches it."),
            Column("travel_time_low_s", "FLOAT", "Lower end of a band that should hold 80% of such drives."),
            Column("travel_time_high_s", "FLOAT", "Upper end of that band."),
            Column("observed_share", "FLOAT", "Share of its length that had a vehicle on it as the drive passed."),
            Column("closure", "VARCHAR", "A closed road on it during the drive. The times are as if it were open."),
        ),
    ),
    needs=(ROADS, Need("corridor_segments"), Need("completed_speeds"), Need("probe_evidence"), Need("closed_segments")),
    settings=GRID,
)
def corridor_times(build: TableBuild) -> None:
    """Drives each corridor through the day's speeds, setting off at the start of every interval."""
    legs, grid = build.store.read("corridor_segments"), build.grid
    with build.writer("corridor_times") as out:
        if legs.is_empty():
            return
        ids, closed = legs["segment_id"].unique().sort(), build.store.read("closed_segments", grid.day)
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
            times = times.with_columns(corridor=pl.lit(rows["corridor"][0]), interval_start=start)
            out.write(_with_closure(times, build.network.with_rows(closed).join(rows, on="segment", how="semi")))


def _with_closure(times: pl.DataFrame, closed: pl.DataFrame) -> pl.DataFrame:
    arrival = pl.col("interval_start") + pl.duration(seconds="travel_time_s")
    is_met = (pl.col("started_at") < arrival) & (pl.col("interval_start") < pl.col("ended_at")).fill_null(True)
    met = times.join(closed, how="cross").filter(is_met).group_by("interval_start").agg(closure=pl.col("name").min())
    return times.join(met, on="interval_start", how="left", maintain_order="left")


def _rows_on(store: Store, table: str, day: date, ids: pl.Series) -> pl.DataFrame:
    return store.scan(table, day).filter(pl.col("segment_id").is_in(ids.implode())).collect()


def _event_reads(settings: Settings) -> tuple[Need, ...]:
    days = settings.completion.history_days
    jams = (PAIRS, *plus_needs(days)) if settings.method == "stc" else (Need("pace_sums", days),)
    return ROADS, Need("segment_names"), Need("completed_speeds"), Need("traversals"), *jams


def _stored_jams(build: TableBuild) -> tuple[pl.DataFrame, Array]:
    """The jammed cells, and by segment the day's median speed of those that have any."""
    rows = build.store.scan("completed_speeds", build.day).filter(pl.col("jam_probability") >= events.LIKELY)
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
    for segments in blocks_of(network, build.grid):
        found = estimates.speeds(segments)
        row, interval = jammed = np.nonzero(found.jam_probability >= events.LIKELY)
        values = {"speed_kmh": found.kmh[jammed], "jam_probability": found.jam_probability[jammed]}
        parts.append(pl.DataFrame({"segment": segments[row], "interval": interval, **values}))
        usual_kmh[segments] = np.median(found.kmh, axis=1)
    return pl.concat(parts).cast({"segment": pl.Int32, "interval": pl.Int32}), usual_kmh


@table(
    Table(
        "congestion_events",
        "answers",
        "One row per jam in which at least two vehicles were slow.",
        EVENT_COLUMNS,
    ),
    needs=_event_reads,
    settings=GRID,
    sources=calendar_sources,
    revision="3",
)
def congestion_events(build: TableBuild) -> None:
    """Joins the day's jammed cells into events, and keeps those in which several vehicles lost time."""
    grid, network = build.grid, build.network
    jammed = _estimated_jams(build) if build.settings.method == "stc" else _stored_jams(build)
    jams = events.find_jams(*jammed, network.roads.graph, grid.interval_s, network.roads.street)
    open_from = grid.n_intervals
    if is_partial(build.store, grid.day) and len(times := build.store.read("raw_traces", grid.day, ["recorded_at"])):
        # A jam that lasts until the newest record has not ended; it has only not been seen since.
        open_from = times.select(number_of("recorded_at", grid).max()).item() - 1
    passes = build.chunks("traversals", [*PASS_COLUMNS, "first_vehicle_id"])
    earlier = [day for day in build.days_read("pace_sums")[1:] if build.settings.calendar.are_alike(day, grid.day)]
    with build.writer("congestion_events") as out:
        out.write(event_rows(network, segment_labels(build.store), jams, passes, grid, earlier, open_from))


def event_rows(
    network: StoredNetwork,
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
