"""`stc_plus` for a stored day: a region at a time, and within it a block of segments at a time."""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.workers import shared_map
from stc_pipeline.stc.plus.fleet.pooling import Pool, as_found, recording, replaying
from stc_pipeline.stc.plus.fleet.regions import Region, divide, sample
from stc_pipeline.stc.result import MEASURED, TRAVERSED
from stc_pipeline.tables.builder import TableBuild
from stc_pipeline.tables.grid_writer import Block, blocks_of, rounded_block
from stc_pipeline.tables.plus_inputs import RegionDay, driven_days, stored_day
from stc_pipeline.tables.stored import covered_cells

# The most segments in a region, without its margin. Changing it changes the speeds of larger networks a little.
REGION_SEGMENTS = 50_000


@dataclass(frozen=True)
class Solver:
    """All that a process needs to solve a region, besides the region."""

    grid: DayGrid
    history: list[date]
    n_rows: dict[date, int]
    look_ahead: bool
    threads: int
    scratch: Path
    pooled: list[Array] = field(default_factory=list)


@dataclass(frozen=True)
class Job:
    number: int
    region: Region
    rank: Array
    """By segment: its place in the order of the ids."""
    covered: Array
    """Rows of interval and segment."""
    files: dict[date, Path]
    """Its share of each day's evidence."""


def solve_day(build: TableBuild, scratch: Path) -> tuple[Iterator[Block], pl.DataFrame]:
    """The blocks, which wait in `scratch`, and the rows of pair_correlations."""
    network, grid = build.network, build.grid
    history, regions = build.days_read("probe_evidence")[1:], [network.region]
    n_rows = {day: getattr(build.store.read_record("probe_evidence", day), "rows", 0) for day in (grid.day, *history)}
    solver = Solver(grid, history, n_rows, build.settings.completion.look_ahead, build.threads, scratch)
    if len(network.roads) > REGION_SEGMENTS:
        regions = [*divide(regions[0], network.roads.centres, REGION_SEGMENTS), sample(regions[0], REGION_SEGMENTS)]
    jobs = _jobs(build, regions, [grid.day, *history], scratch)
    if len(jobs) > 1:
        last = jobs.pop()
        _problem(solver, last, recording(solver.pooled)).estimators(solver.look_ahead)
    files, correlations = [], []
    for done, (its_files, rows) in enumerate(shared_map(partial(_solve, solver), jobs, scratch, 1), 1):
        files += its_files
        correlations.append(rows)
        build.report(done, len(jobs) + 1)
    return map(_take, files), pl.concat(correlations).sort("pair")


def _jobs(build: TableBuild, regions: list[Region], days: list[date], scratch: Path) -> list[Job]:
    """Reads each day's evidence once, however many regions there are."""
    network, covered = build.network, covered_cells(build.network, build.grid)
    jobs, numbers = [], []
    for number, region in enumerate(regions):
        numbers.append(local := np.full(len(network.roads), -1, np.int32))
        local[region.segments] = np.arange(len(region.segments))
        files = {day: scratch / f"{number}-{day}.arrow" for day in days}
        cells = _within(covered, local).select("interval", "segment").to_numpy()
        jobs.append(Job(number, region, network.id_ranks[region.segments], cells, files))
    for day in days:
        rows = stored_day(network, replace(build.grid, day=day)).evidence
        for job, local in zip(jobs, numbers, strict=True):
            with job.files[day].open("wb") as file:
                (_within(rows, local) if len(jobs) > 1 else rows).write_ipc(file, compression="uncompressed")
    return jobs


def _within(rows: pl.DataFrame, numbers: Array) -> pl.DataFrame:
    return rows.with_columns(segment=numbers[rows["segment"].to_numpy()]).filter(pl.col("segment") >= 0)


def _problem(solver: Solver, job: Job, pool: Pool) -> RegionDay:
    def evidence(day: date) -> pl.DataFrame:
        with job.files[day].open("rb") as file:
            return pl.read_ipc(file)

    learnt_from, today = driven_days(solver.history, solver.n_rows), evidence(solver.grid.day)
    return RegionDay(job.region, solver.grid, today, solver.history, learnt_from, evidence, solver.threads, pool)


def _solve(solver: Solver, job: Job) -> tuple[list[Path], pl.DataFrame]:
    problem = _problem(solver, job, replaying(solver.pooled) if solver.pooled else as_found)
    completing, forecasting = problem.estimators(solver.look_ahead)
    marks = {TRAVERSED: problem.traversed(solver.look_ahead), MEASURED: job.covered}
    files: list[Path] = []
    for segments in blocks_of(np.flatnonzero(job.region.is_own), job.rank, solver.grid.n_intervals):
        done, column = completing.fill(segments, solver.threads), np.full(len(job.rank), -1)
        column[segments] = np.arange(len(segments))
        for source, cells in marks.items():
            interval, segment = cells[column[cells[:, 1]] >= 0].T
            done.source[interval, column[segment]] = source
        block = rounded_block(job.region.segments[segments], done, forecasting.fill(segments, solver.threads).speeds)
        files.append(solver.scratch / f"{job.number}-{len(files)}.block")
        with files[-1].open("wb") as file:
            pickle.dump(block, file, pickle.HIGHEST_PROTOCOL)
    return files, problem.correlations()


def _take(file: Path) -> Block:
    with file.open("rb") as stream:
        block: Block = pickle.load(stream)
    file.unlink()
    return block
