"""Run the experiments on a project's days, and sum them up as tables."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from stc_pipeline.engine.stored import covered_speeds, tracked_lags
from stc_pipeline.evaluation.experiments import coverage
from stc_pipeline.evaluation.experiments.cells import forecast_cells, hidden_cells
from stc_pipeline.evaluation.experiments.lags import FIXED_LAGS, compare_lags, correlations_by_lag
from stc_pipeline.evaluation.experiments.live import live_tables, replayed_day
from stc_pipeline.evaluation.experiments.stationarity import compare_spreads, spreads
from stc_pipeline.evaluation.experiments.trips import FULL_SHARE, TRIP_M
from stc_pipeline.evaluation.experiments.variant import Variant
from stc_pipeline.evaluation.experiments.vehicles import held_out_trips
from stc_pipeline.evaluation.options import Experiment, Options
from stc_pipeline.evaluation.scores import score
from stc_pipeline.measure import speeds
from stc_pipeline.stages.network import instant_of
from stc_pipeline.tables.measurement import lags_of_day, speeds_with_lead

Tables = dict[str, pl.DataFrame]
Say = Callable[[str], None]
NOTHING_TO_SCORE = {
    Experiment.hidden: "no cell is covered; raise interval_s or lower completion.min_records",
    Experiment.forecast: "no cell is covered; raise interval_s or lower completion.min_records",
    Experiment.vehicles: "it needs two vehicles or more, and a held-out one that drove 500 m without a break",
    Experiment.coverage: "no record gave a speed",
    Experiment.lags: "no tracked pair has enough covered speeds in one window; raise interval_s or completion.window",
    Experiment.live: "it needs two vehicles or more, and a held-out one that drove 500 m without a break",
    Experiment.stationarity: "no segment is covered four times in one window; raise interval_s",
}


def run_experiment(
    experiment: Experiment, variant: Variant, days: Sequence[date], options: Options, say: Say
) -> Tables:
    """Tables by name; none if the days hold nothing to score."""
    of_day, sum_up = _EXPERIMENTS[experiment]
    # The baselines solve thousands of tiny systems, on which BLAS's threads only wait for each other.
    with threadpool_limits(1, "blas"):
        parts = [part for day in days for part in of_day(variant, day, options, say) if len(part)]
    return sum_up(pl.concat(parts, how="diagonal_relaxed"), variant) if parts else {}


def _cases(rows: pl.DataFrame, keys: list[str], unit: str) -> pl.DataFrame:
    """A row for each scored case, with every method's answer."""
    named = rows.with_columns(pl.col("method") + f"_{unit}").rename({"reference": f"reference_{unit}"})
    return named.pivot("method", index=[*keys, f"reference_{unit}"], values="estimate")


def _hidden_tables(rows: pl.DataFrame, variant: Variant) -> Tables:
    keys = ["pattern", "missing_ratio"]
    left = rows.group_by(keys).agg(pl.col("covered_left_share").mean())
    return {
        "hidden": score(rows, keys, "segment_id", "kmh").join(left, on=keys, maintain_order="left"),
        "hidden_by_hour": score(rows, ["pattern", "hour"], "segment_id", "kmh"),
        "hidden_cells": _cases(rows, [*keys, "day", "interval_start", "segment_id"], "kmh"),
    }


def _forecast_tables(rows: pl.DataFrame, variant: Variant) -> Tables:
    return {
        "forecast": score(rows, [], "segment_id", "kmh"),
        "forecast_by_hour": score(rows, ["hour"], "segment_id", "kmh"),
        "forecast_cells": _cases(rows, ["day", "interval_start", "segment_id"], "kmh"),
    }


def _vehicle_tables(rows: pl.DataFrame, variant: Variant) -> Tables:
    full = rows.filter(pl.col("distance_m") >= FULL_SHARE * pl.col("length_m"))
    rows = rows.filter(length_m=int(TRIP_M))
    return {
        "vehicles": score(rows, [], "vehicle_id", "s"),
        **({"vehicles_by_length": score(full, ["length_m"], "vehicle_id", "s")} if len(full) else {}),
        "vehicles_by_day": score(rows, ["day"], "vehicle_id", "s"),
        "vehicles_by_hour": score(rows, ["hour"], "vehicle_id", "s"),
        "vehicle_trips": _cases(rows, ["day", "vehicle_id", "started_at", "distance_m"], "s"),
    }


def _covered_segments(variant: Variant, day: date, options: Options, say: Say) -> Iterator[pl.DataFrame]:
    say(f"{day}: measuring coverage")
    own = variant.pipeline.project.grid(day)

    def cells(interval_s: int) -> pl.DataFrame:
        points = variant.chunks("matched_points", day, speeds.COLUMNS)
        return speeds.interval_speeds(points, replace(own, interval_s=interval_s), 1)

    # Only hours with records count, so that a fleet's night off does not pass for poor coverage.
    hours = cells(3600)["interval"].unique().to_list()
    for interval_s in sorted({*coverage.INTERVALS_S, own.interval_s}):
        grid = replace(own, interval_s=interval_s)
        yield coverage.covered_segments(cells(interval_s), grid).select(
            "min_records",
            "n_covered",
            day=day,
            interval_s=interval_s,
            interval_start=instant_of(pl.col("interval"), grid),
            clock_h=pl.lit(pl.Series(grid.clock_slots() * interval_s / 3600)).gather("interval"),
            is_working=coverage.is_in_hours(hours, grid),
        )


def _coverage_tables(rows: pl.DataFrame, variant: Variant) -> Tables:
    share = (pl.col("n_covered") / len(variant.network.roads)).alias("covered_share")
    means = rows.filter("is_working").group_by("interval_s", "min_records").agg(pl.col("n_covered").mean())
    own = rows.filter(interval_s=variant.settings.interval_s).sort("min_records", "interval_start")
    return {
        "coverage": means.with_columns(share).sort("interval_s", "min_records"),
        "coverage_over_day": own.select("min_records", "day", "interval_start", "clock_h", "n_covered", share),
    }


def _lag_correlations(variant: Variant, day: date, options: Options, say: Say) -> Iterator[pl.DataFrame]:
    say(f"{day}: correlating at tracked and fixed lags")
    table_build, window = variant.table_build("correlation_windows", day), variant.settings.completion.window
    lags, tracked = lags_of_day(table_build)[1:], tracked_lags(table_build.network, table_build.grid, window)
    observed, first = speeds_with_lead(table_build, int(np.max(lags, initial=FIXED_LAGS[-1])))
    yield correlations_by_lag(observed, first, table_build.network.pairs, tracked, lags, window, table_build.threads)


def _spreads(variant: Variant, day: date, options: Options, say: Say) -> Iterator[pl.DataFrame]:
    say(f"{day}: measuring how steady speeds and correlations are")
    table_build = variant.table_build("correlation_windows", day)
    network, lags = table_build.network, lags_of_day(table_build)[1:]
    usual_lags = np.sort(lags, axis=0)[len(lags) // 2]
    return spreads(
        covered_speeds(network, table_build.grid), network.pairs, usual_lags, np.random.default_rng(options.seed)
    )


_EXPERIMENTS: dict[
    Experiment,
    tuple[Callable[[Variant, date, Options, Say], Iterator[pl.DataFrame]], Callable[[pl.DataFrame, Variant], Tables]],
] = {
    Experiment.hidden: (hidden_cells, _hidden_tables),
    Experiment.forecast: (forecast_cells, _forecast_tables),
    Experiment.vehicles: (held_out_trips, _vehicle_tables),
    Experiment.coverage: (_covered_segments, _coverage_tables),
    Experiment.lags: (_lag_correlations, lambda rows, variant: {"lags": compare_lags(rows)}),
    Experiment.live: (replayed_day, lambda rows, variant: live_tables(rows)),
    Experiment.stationarity: (_spreads, lambda rows, variant: {"stationarity": compare_spreads(rows)}),
}
