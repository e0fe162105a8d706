"""The experiment that is scored on held-out vehicles' trips."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date

import numpy as np
import polars as pl

from stc_pipeline.compiled import Array
from stc_pipeline.evaluation.masks import held_out_vehicles
from stc_pipeline.evaluation.options import Options
from stc_pipeline.evaluation.trips import Trips, best_scaled, cut_trips, implied_times, route_trips
from stc_pipeline.steps.cell_trials import OURS
from stc_pipeline.steps.contenders import completions, speed_profile, travel_time_profile
from stc_pipeline.steps.trial import Trial


@contextmanager
def holding_out(trial: Trial, day: date, options: Options) -> Iterator[tuple[Trial, Trips | None]]:
    """The day without a fifth of its fleet, and that fifth's trips; None if it made none.

    The vehicles leave raw_traces, not matched_points, because the fleet votes on which of its members are parked.
    """
    fleet = (name for chunk in trial.chunks("raw_traces", day, ["vehicle_id"]) for name in chunk["vehicle_id"].unique())
    is_held = pl.col("vehicle_id").is_in(pl.Series(held_out_vehicles(fleet, options.seed), dtype=pl.String).implode())
    theirs = pl.concat(chunk.filter(is_held) for chunk in trial.chunks("matched_points", day))
    steps, network = cut_trips(theirs, trial.work.project.grid(day)), trial.network
    rng = np.random.default_rng([options.seed, day.toordinal()])
    trips = route_trips(steps, network.roads.graph, network.labels, options.n_trips, rng) if len(steps) else None
    with trial.branch() as branch:
        branch.edit("raw_traces", day, lambda records: records.filter(~is_held))
        yield branch, trips


def held_out_trips(trial: Trial, day: date, options: Options, say: Callable[[str], None]) -> Iterator[pl.DataFrame]:
    """Every method's time for the same trips. Without history, the profiles fall back on the scaled limits."""
    say(f"{day}: holding out a fifth of the fleet")
    grid, limits = trial.work.project.grid(day), trial.network.roads.limit_kmh
    with holding_out(trial, day, options) as (branch, trips):
        if trips is None:
            return
        for method, speeds in completions(branch, day, OURS):
            yield trip_rows(trial, day, trips, method, implied_times(trips, speeds, grid))
    by_limits = best_scaled(implied_times(trips, limits[None], grid), trips.rows["time_s"].to_numpy())
    yield trip_rows(trial, day, trips, "scaled_limits", by_limits)
    for method, profile in (("profile", speed_profile), ("travel_time_profile", travel_time_profile)):
        usual = profile(trial, day)
        seconds = by_limits if usual is None else implied_times(trips, usual, grid)
        yield trip_rows(trial, day, trips, method, seconds).with_columns(is_fallback=usual is None)


def trip_rows(trial: Trial, day: date, trips: Trips, method: str, seconds: Array) -> pl.DataFrame:
    start = pl.col("start_us").cast(pl.Datetime("us", "UTC"))
    return trips.rows.select(
        "vehicle_id",
        "distance_m",
        day=day,
        hour=start.dt.convert_time_zone(trial.settings.timezone).dt.hour(),
        started_at=start,
        reference="time_s",
        method=pl.lit(method),
        estimate=seconds,
        is_fallback=False,
    )
