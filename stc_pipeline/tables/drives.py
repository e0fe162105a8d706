"""trip_factors."""

from contextlib import suppress

import numpy as np
import polars as pl

from stc_pipeline.answers.drives import FEWEST_DRIVES, against_quickest, drives_of, fit_trips
from stc_pipeline.answers.driving import SpeedTable
from stc_pipeline.answers.places import RoadFinder
from stc_pipeline.core.clock import US, DayGrid
from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.pipeline import Need, TableBuild
from stc_pipeline.engine.stored import read_chunks
from stc_pipeline.measure.selection import fleet_numbers, meets
from stc_pipeline.store.grids import read_grid
from stc_pipeline.store.schemas import Column, Table
from stc_pipeline.tables.support.declaring import GRID, ROADS, table
from stc_pipeline.tables.support.feeds import fleet_sources

# The latest days are read until this many drives have been tried, which puts their mean within about 2%.
MOST_DAYS, MOST_DRIVES = 7, 600
# On a large network only the middle of the day's driving is read, so that the speeds fit in memory.
MOST_CELLS = 25_000_000
COLUMNS = ["vehicle_id", "recorded_at", "segment_id", "offset_m", "status", "step_m"]


@table(
    Table(
        "trip_factors",
        "answers",
        f"One row: the fleet's latest drives against the quickest way. Empty with under {FEWEST_DRIVES} drives.",
        (
            Column("factor", "DOUBLE", "A route's `expected_time_s` is this times its `travel_time_s`, plus `ends_s`."),
            Column("ends_s", "DOUBLE", "Time to set off and to stop."),
            Column("n_drives", "INTEGER", "Drives that they were fitted on."),
        ),
        is_daily=False,
    ),
    needs=(ROADS, Need("matched_points", last_days=MOST_DAYS), Need("completed_speeds", last_days=MOST_DAYS)),
    settings=(*GRID, "measure.where"),
    sources=fleet_sources,
)
def trip_factors(build: TableBuild) -> None:
    """Times the quickest way between the ends of a sample of the fleet's drives, and fits their real times to it."""
    times: list[tuple[float, float]] = []
    finder, room = RoadFinder(build.network.roads), MOST_DRIVES
    for day in build.days_read("matched_points"):
        # A day that has failed, or is left over from another network or interval, is passed over.
        with suppress(StcError):
            if room and len(drives := _drives(build, grid := build.pipeline.project.grid(day))):
                drives, speeds = _with_speeds(build, grid, drives)
                drives = drives[np.linspace(0, len(drives) - 1, min(room, len(drives))).astype(int)]
                times += against_quickest(drives, finder, speeds)
                room -= len(drives)
    with build.writer("trip_factors") as out:
        if len(times) >= FEWEST_DRIVES:
            factor, ends_s = fit_trips(*np.array(times).T)
            out.write(pl.DataFrame({"factor": round(factor, 3), "ends_s": round(ends_s, 1), "n_drives": len(times)}))


def _drives(build: TableBuild, grid: DayGrid) -> pl.DataFrame:
    """Those of the first fleet that meet its condition, since the speeds are theirs."""
    fleets, size = build.settings.all_fleets, build.settings.execution.chunk_rows
    found = (
        drives_of(points, meets(points, fleets)[0] & pl.Series(fleet_numbers(points["vehicle_id"], fleets) == 0))
        for points in read_chunks(build.network, "matched_points", grid, [*COLUMNS, *build.kept], size)
    )
    return pl.concat(found).sort("depart_s", maintain_order=True)


def _with_speeds(build: TableBuild, grid: DayGrid, drives: pl.DataFrame) -> tuple[pl.DataFrame, SpeedTable]:
    ids, edges_s = build.network.roads.ids, np.append(grid.starts_us(), grid.end_us) / US
    middle, reach = int(np.searchsorted(edges_s[1:], drives["depart_s"][len(drives) // 2])), MOST_CELLS // len(ids) // 2
    rows = range(max(middle - reach, 0), min(middle + reach + 1, grid.n_intervals))
    (kmh,) = read_grid(build.store, grid, ids, ["speed_kmh"], rows)
    speeds = SpeedTable(edges_s[rows.start + 1 : rows.stop + 1], np.ascontiguousarray(kmh))
    return drives.filter(pl.col("depart_s").is_between(edges_s[rows.start], edges_s[rows.stop])), speeds
