"""What each method of an experiment makes of a variant's day."""

from collections.abc import Iterator
from datetime import date, timedelta

import numpy as np
import polars as pl

from stc_pipeline.answers.driving import SLOWEST_KMH
from stc_pipeline.core.compiled import Array
from stc_pipeline.engine.stored import covered_speeds
from stc_pipeline.evaluation.baselines.profile import city_factor, day_weights, historical_profile
from stc_pipeline.evaluation.experiments.variant import Variant
from stc_pipeline.network.graph import KMH_PER_MS
from stc_pipeline.stages.network import number_of
from stc_pipeline.stc.published.sweep import complete_published, forecast_published
from stc_pipeline.tables.speeds import plus_problem, published_problem

# What a broader mean weighs in a profile: about two of whatever is averaged.
PRIOR_CELLS = PRIOR_RECORDS = 2.0
PRIOR_S = 30.0
# What holds the city's factor near 1: about ten cells, or ten minutes of driving.
CITY_PRIOR_KMH, CITY_PRIOR_S = 300.0, 600.0


def completions(variant: Variant, day: date, methods: tuple[str, ...]) -> Iterator[tuple[str, Array]]:
    """[interval, segment] by those of `stc`, `stc_plus` and `stc_plus_causal` that are asked for, one at a time."""
    if "stc" in methods:
        table_build = variant.completion_build(day, "stc")
        problem, first = published_problem(table_build)
        yield "stc", complete_published(problem, table_build.threads).speeds[first:]
    if plus := [method for method in methods if method != "stc"]:
        today = plus_problem(variant.completion_build(day, "stc_plus"))
        for method in plus:
            yield method, today.complete(method == "stc_plus").speeds


def forecast(variant: Variant, day: date, method: str) -> Array:
    """[interval, segment], as predicted_speeds would hold it under `stc` or `stc_plus`."""
    table_build = variant.completion_build(day, method)
    if method != "stc":
        return plus_problem(table_build).forecast()
    problem, first = published_problem(table_build)
    return forecast_published(problem, complete_published(problem, table_build.threads).speeds, table_build.threads)[
        first:
    ]


def forecasts(variant: Variant, day: date) -> Iterator[tuple[str, Array]]:
    yield "stc", forecast(variant, day, "stc")
    yield "stc_plus_causal", forecast(variant, day, "stc_plus")


def history(variant: Variant, day: date) -> list[date]:
    """The earlier days that the pipeline learns from, newest first. Baselines get the same."""
    return variant.completion_build(day, "stc").days_read("interval_speeds")[1:]


def speeds_since_yesterday(variant: Variant, day: date) -> tuple[Array, int]:
    """Covered speeds [interval, segment] of the day before, if it is history, and the day; and the day's first row."""
    days = [other for other in history(variant, day) if other == day - timedelta(days=1)]
    parts = [covered_speeds(variant.network, variant.pipeline.project.grid(other)) for other in (*days, day)]
    return np.concatenate(parts), sum(map(len, parts[:-1]))


def covered_profile(variant: Variant, day: date) -> Array | None:
    """[interval, segment] from the history's covered cells, for scoring on such cells: they are slower than others."""
    weight = pl.col("is_covered").cast(pl.Float64)
    return _profile(variant, day, "interval_speeds", pl.col("speed_kmh"), weight, PRIOR_CELLS)


def speed_profile(variant: Variant, day: date) -> Array | None:
    """From all the history's records, for trips, which do not keep to covered cells."""
    return _profile(variant, day, "interval_speeds", pl.col("speed_kmh"), pl.col("n_records"), PRIOR_RECORDS)


def travel_time_profile(variant: Variant, day: date) -> Array | None:
    """From the history's passes. Weighing by time gives the speed that yields the mean travel time."""
    speed = pl.col("pass_distance_m") / pl.col("pass_time_s") * KMH_PER_MS
    return _profile(variant, day, "probe_evidence", speed, pl.col("pass_time_s"), PRIOR_S)


def scaled_by_cells(variant: Variant, day: date, profile: Array, delay: int = 0) -> Array:
    """A profile times the city's factor, from the day's covered cells up to `delay` intervals before."""
    grid = variant.pipeline.project.grid(day)
    speeds = covered_speeds(variant.network, grid)
    seen = np.nonzero(~np.isnan(speeds))
    factor = city_factor(seen[0], speeds[seen], profile[seen], grid, CITY_PRIOR_KMH, delay)
    return np.asarray(profile * factor[:, None].astype(np.float32))


def scaled_by_passes(variant: Variant, day: date, profile: Array) -> Array:
    """A profile times the city's factor, from the time that the day's passes took."""
    grid, network = variant.pipeline.project.grid(day), variant.network
    variant.build("probe_evidence", day)
    rows = network.with_rows(network.store.read("probe_evidence", day))
    interval = rows.select(number_of("interval_start", grid)).to_series().to_numpy()
    usual_ms = np.maximum(profile[interval, rows["segment"].to_numpy()], SLOWEST_KMH) / KMH_PER_MS
    usual_s = rows["pass_distance_m"].to_numpy() / usual_ms
    factor = city_factor(interval, rows["pass_time_s"].to_numpy(), usual_s, grid, CITY_PRIOR_S)
    return np.asarray(profile / factor[:, None].astype(np.float32))


def _profile(variant: Variant, day: date, table: str, speed: pl.Expr, weight: pl.Expr, prior: float) -> Array | None:
    network, project = variant.network, variant.pipeline.project
    days = history(variant, day)
    for other in days:
        variant.build(table, other)

    def rows(other: date, share: float) -> pl.DataFrame:
        grid, cells = project.grid(other), network.with_rows(network.store.read(table, other).filter(weight > 0))
        slot = pl.lit(pl.Series(grid.clock_slots())).gather(number_of("interval_start", grid))
        return cells.select("segment", slot=slot, speed_kmh=speed, weight=weight * share)

    roads, parts = network.roads, map(rows, days, day_weights(day, days, variant.settings.calendar))
    usual = historical_profile(parts, roads.limit_kmh, roads.road_class, variant.settings.interval_s, prior)
    return None if usual is None else usual[project.grid(day).clock_slots()]
