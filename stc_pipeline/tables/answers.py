"""corridor_segments, corridor_times and congestion_events."""

from collections.abc import Iterator
from datetime import date

import numpy as np
import polars as pl

from stc_pipeline.answers import events
from stc_pipeline.answers.corridors import corridor_rows, departure_times
from stc_pipeline.answers.departures import SPEED_COLUMNS
from stc_pipeline.answers.driving import SpeedTable, log_sd
from stc_pipeline.answers.places import RoadFinder
from stc_pipeline.core.clock import US
from stc_pipeline.engine.pipeline import Need
from stc_pipeline.stc.plus.week import WEEKEND
from stc_pipeline.store.grids import read_grid
from stc_pipeline.tables.builder import GRID, ROADS, TableBuild, table
from stc_pipeline.tables.stored import instant_of, number_of

TIMES = ("travel_time_s", "travel_time_low_s", "travel_time_high_s", "observed_share")
PASS_COLUMNS = ["vehicle_id", "segment_id", "entered_at", "left_at", "distance_m", "dwell_s", "is_traffic"]
# Whether a jam is usual is judged on this many earlier days of its type, at most.
LIKE_DAYS = 5


@table(reads=(ROADS,), settings=("corridors",))
def corridor_segments(build: TableBuild) -> None:
    """Finds the way through each corridor's points on the present network."""
    with build.writer("corridor_segments") as out:
        if build.settings.corridors:
            rows = corridor_rows(RoadFinder(build.network.roads), _names(build), build.settings.corridors)
            out.write(build.network.with_ids(rows))


def _names(build: TableBuild) -> pl.Series:
    return build.store.read("road_segments", columns=["name"])["name"]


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
        seen = _evidence_on(build, grid.day, ids).select(number_of("interval_start", grid), column)
        is_observed = np.zeros(kmh.shape, bool)
        is_observed[tuple(seen.to_numpy().T)] = True
        for rows in build.network.with_rows(legs.with_columns(column)).partition_by("corridor"):
            limit_ms = build.network.roads.graph.limit_ms[rows["segment"].to_numpy()]
            path = rows["column"].to_numpy(), rows["length_m"].to_numpy(), limit_ms
            times = pl.DataFrame(departure_times(speeds, log_sd(low, high), is_observed, *path), TIMES, orient="row")
            start = instant_of(pl.int_range(pl.len()), grid)
            out.write(times.with_columns(corridor=pl.lit(rows["corridor"][0]), interval_start=start))


def _evidence_on(build: TableBuild, day: date, ids: pl.Series) -> pl.DataFrame:
    rows = pl.scan_parquet(build.store.path("probe_evidence", day), glob=False, hive_partitioning=False)
    time_s, distance_m = (pl.col(f"pass_{name}") + pl.col(f"report_{name}") for name in ("time_s", "distance_m"))
    rows = rows.filter(pl.col("segment_id").is_in(ids.implode()))
    return rows.select("segment_id", "interval_start", time_s=time_s, distance_m=distance_m).collect()


@table(
    reads=lambda settings: (
        ROADS,
        Need("completed_speeds"),
        Need("traversals"),
        Need("probe_evidence", settings.completion.history_days),
    ),
    settings=GRID,
)
def congestion_events(build: TableBuild) -> None:
    """Joins the day's jammed cells into events, and keeps those in which several vehicles were slow."""
    grid, roads = build.grid, build.network.roads
    jams = events.find_jams(read_grid(build.store, grid, roads.ids, ["speed_kmh"])[0], roads.graph, grid.interval_s)
    witnesses = pl.concat(events.slow_passes(jams, chunk, grid) for chunk in build.chunks("traversals", PASS_COLUMNS))
    found = events.describe_events(jams, witnesses, roads.graph)
    with build.writer("congestion_events") as out:
        if found.is_empty():
            return
        earlier = _like_days(build, roads.ids.gather(found["core"].explode().unique()))
        end = pl.min_horizontal(
            instant_of(pl.col("last") + 1, grid), pl.lit(grid.end_us).cast(pl.Datetime("us", "UTC"))
        )
        out.write(
            build.network.with_ids(found).with_columns(
                name=_names(build).gather(found["segment"]),
                started_at=instant_of(pl.col("first"), grid),
                ended_at=end,
                is_recurring=events.recurrence(found, jams.usual_kmh, grid.clock_s(), earlier),
                segment_ids=pl.Series([roads.ids.gather(members) for members in found["segments"]]),
            )
        )


def _like_days(build: TableBuild, ids: pl.Series) -> Iterator[pl.DataFrame]:
    today, *earlier = build.days_read("probe_evidence")
    for day in [day for day in earlier if (day.weekday() in WEEKEND) == (today.weekday() in WEEKEND)][:LIKE_DAYS]:
        grid = build.pipeline.project.grid(day)
        rows = build.network.with_rows(_evidence_on(build, day, ids))
        interval = rows.select(number_of("interval_start", grid)).to_series()
        yield rows.with_columns(clock_s=pl.Series(grid.clock_s()).gather(interval))
