"""completed_speeds, predicted_speeds and pair_correlations."""

from functools import partial
from operator import call

import numpy as np
import polars as pl
import pyarrow as pa

from stc_pipeline.config.settings import Settings
from stc_pipeline.core.compiled import Array, ordered_map
from stc_pipeline.engine.pipeline import Need
from stc_pipeline.stc.published.sweep import Problem, complete_published, forecast_published
from stc_pipeline.stc.result import MEASURED, SOURCES, Completion
from stc_pipeline.tables.builder import GRID, PAIRS, ROADS, TableBuild, table
from stc_pipeline.tables.measurement import lags_of_day, speeds_with_lead
from stc_pipeline.tables.network_file import check_cells
from stc_pipeline.tables.plus_inputs import PlusDay, stored_day
from stc_pipeline.tables.speed_checks import SPEEDS
from stc_pipeline.tables.stored import covered_speeds

CELLS_PER_WRITE = 500_000
WARM_UP_WINDOWS = 3


def plus_needs(history_days: int) -> tuple[Need, ...]:
    return Need("interval_speeds"), Need("probe_evidence", history_days)


def _reads(settings: Settings) -> tuple[Need, ...]:
    days = settings.completion.history_days
    if settings.method == "stc":
        return ROADS, PAIRS, Need("interval_speeds", days), Need("lag_tables", min(days, 1))
    return ROADS, PAIRS, *plus_needs(days)


def _settings(settings: Settings) -> tuple[str, ...]:
    own = ("window", "min_neighbours") if settings.method == "stc" else ("look_ahead",)
    return *GRID, "method", *(f"completion.{name}" for name in own)


def published_problem(build: TableBuild) -> tuple[Problem, int]:
    """The day after a replay of the end of the day before, and the row where the day starts."""
    network, settings = build.network, build.settings.completion
    speeds, first = speeds_with_lead(build, WARM_UP_WINDOWS * settings.window)
    total, count = np.zeros((2, len(network.roads)))
    for day in build.days_read("interval_speeds")[1:]:
        past = covered_speeds(network, build.pipeline.project.grid(day))
        # The replayed intervals join the history as the sweep passes them.
        past = past[: len(past) - first] if (build.grid.day - day).days == 1 else past
        total, count = total + np.nansum(past, axis=0, dtype=np.float64), count + np.sum(~np.isnan(past), axis=0)
    lag_row = np.maximum(np.arange(len(speeds)) - first, 0) // settings.window
    pairs, free_flow = network.pairs, network.roads.limit_kmh
    links = (pairs.upstream, pairs.segment, lags_of_day(build), lag_row)
    return Problem(speeds, *links, free_flow, total, count, settings.window, settings.min_neighbours), first


def _published(build: TableBuild) -> tuple[Completion, Array, pl.DataFrame]:
    problem, first = published_problem(build)
    done = complete_published(problem, build.threads)
    build.report(3, 4)
    forecast = forecast_published(problem, done.speeds, build.threads)
    return Completion(done.speeds[first:], done.source[first:]), forecast[first:], pl.DataFrame()


def plus_problem(build: TableBuild) -> PlusDay:
    network, grid = build.network, build.grid
    return PlusDay(network, grid, stored_day(network, grid), build.days_read("probe_evidence")[1:], build.threads)


def _plus(build: TableBuild) -> tuple[Completion, Array, pl.DataFrame]:
    network, grid, problem = build.network, build.grid, plus_problem(build)
    done = problem.complete(build.settings.completion.look_ahead)
    build.report(1, 2)
    done.source[~np.isnan(covered_speeds(network, grid))] = MEASURED
    return done, problem.forecast(), network.with_pair_ids(problem.correlations())


@table(
    also_writes=("predicted_speeds", "pair_correlations"), reads=_reads, settings=_settings, revision="2", checks=SPEEDS
)
def completed_speeds(build: TableBuild) -> None:
    """Fills every cell of the day, and forecasts each from the intervals before it."""
    check_cells(build.settings, len(build.network.roads), build.pipeline.project.network_path)
    done, forecast, correlations = _published(build) if build.settings.method == "stc" else _plus(build)
    band = {"speed_low_kmh": done.low, "speed_high_kmh": done.high}
    writes = (
        partial(_write_grid, build, "completed_speeds", {"speed_kmh": done.speeds, **band}, done.source),
        partial(_write_grid, build, "predicted_speeds", {"speed_kmh": forecast}),
    )
    list(ordered_map(call, writes, build.threads))
    with build.writer("pair_correlations") as out:
        out.write(correlations)


def _write_grid(build: TableBuild, table: str, speeds: dict[str, Array | None], source: Array | None = None) -> None:
    """In order of time, a few intervals at once."""
    ids, starts = build.network.roads.ids.to_arrow().cast(pa.string()), build.grid.starts_us()
    step = max(CELLS_PER_WRITE // len(ids), 1)
    with build.writer(table) as out:
        for first in range(0, len(starts), step):
            rows, n = slice(first, first + step), len(starts[first : first + step])
            columns = {
                "segment_id": pa.chunked_array([ids] * n),
                "interval_start": pa.array(np.repeat(starts[rows], len(ids)), pa.timestamp("us", "UTC")),
            }
            for name, values in speeds.items():
                columns[name] = pa.nulls(n * len(ids)) if values is None else values[rows].astype(np.float32).ravel()
            if source is not None:
                columns["source"] = pa.array(SOURCES).take(source[rows].ravel())
            out.write(pa.table(columns))
        if source is not None:
            out.stats.update({f"{name}_share": float(np.mean(source == code)) for code, name in enumerate(SOURCES)})
