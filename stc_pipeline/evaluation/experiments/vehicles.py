"""The experiment that is scored on held-out vehicles' trips."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from itertools import chain

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.evaluation.experiments.cells import OURS
from stc_pipeline.evaluation.experiments.contenders import (
    completions,
    scaled_by_passes,
    speed_profile,
    travel_time_profile,
)
from stc_pipeline.evaluation.experiments.masks import held_out_vehicles
from stc_pipeline.evaluation.experiments.trips import (
    TRIP_LENGTHS_M,
    TRIP_M,
    Trips,
    best_scaled,
    cut_trips,
    implied_times,
    route_trips,
)
from stc_pipeline.evaluation.experiments.variant import Variant
from stc_pipeline.evaluation.options import Options
from stc_pipeline.measure.selection import fleet_numbers, only_traffic


@contextmanager
def holding_out(variant: Variant, day: date, options: Options) -> Iterator[tuple[Variant, Trips | None]]:
    """The day without a fifth of its fleet, and that fifth's trips; None if it made none.

    The vehicles leave raw_traces, not matched_points, because the fleet votes on which of its members are parked.
    """
    is_held = held_out(variant, day, options)
    with variant.branch() as branch:
        branch.edit("raw_traces", day, lambda records: records.filter(~is_held))
        yield branch, held_out_drives(variant, day, options, (TRIP_M,)).get(TRIP_M)


def held_out(variant: Variant, day: date, options: Options) -> pl.Expr:
    fleet = (
        name for chunk in variant.chunks("raw_traces", day, ["vehicle_id"]) for name in chunk["vehicle_id"].unique()
    )
    return pl.col("vehicle_id").is_in(pl.Series(held_out_vehicles(fleet, options.seed), dtype=pl.String).implode())


def held_out_drives(variant: Variant, day: date, options: Options, lengths_m: Sequence[float]) -> dict[float, Trips]:
    """The held-out vehicles' drives, cut to each of the lengths that they reach."""
    is_held, network, found = held_out(variant, day, options), variant.network, {}
    theirs = pl.concat(chunk.filter(is_held) for chunk in variant.chunks("matched_points", day))
    # Only the first fleet's trips are at the speed that is wanted.
    fleets = variant.settings.all_fleets
    theirs = only_traffic(theirs.filter(fleet_numbers(theirs["vehicle_id"], fleets) == 0), fleets)
    for length_m in lengths_m:
        if len(steps := cut_trips(theirs, variant.pipeline.project.grid(day), length_m)):
            rng = np.random.default_rng([options.seed, day.toordinal()])
            found[length_m] = route_trips(steps, network.roads.graph, network.labels, options.n_trips, rng)
    return found


def held_out_trips(variant: Variant, day: date, options: Options, say: Callable[[str], None]) -> Iterator[pl.DataFrame]:
    """Every method's time for the same trips. Without history, the profiles fall back on the scaled limits."""
    say(f"{day}: holding out a fifth of the fleet")
    grid, limits = variant.pipeline.project.grid(day), variant.network.roads.limit_kmh
    by_length = held_out_drives(variant, day, options, TRIP_LENGTHS_M)
    if TRIP_M not in by_length:
        return
    with holding_out(variant, day, options) as (branch, _):
        for method, speeds in chain(completions(branch, day, OURS), _baselines(branch, day)):
            for length_m, trips in by_length.items():
                seconds = implied_times(trips, limits[None] if speeds is None else speeds, grid)
                if speeds is None:
                    seconds = best_scaled(seconds, trips.rows["time_s"].to_numpy())
                is_fallback = speeds is None and method != "scaled_limits"
                rows = trip_rows(variant, day, trips, method, seconds)
                yield rows.with_columns(is_fallback=is_fallback, length_m=int(length_m))


def _baselines(variant: Variant, day: date) -> Iterator[tuple[str, Array | None]]:
    """None stands for the scaled limits."""
    yield "scaled_limits", None
    yield "profile", speed_profile(variant, day)
    yield "travel_time_profile", (usual := travel_time_profile(variant, day))
    yield "scaled_profile", None if usual is None else scaled_by_passes(variant, day, usual)


def trip_rows(variant: Variant, day: date, trips: Trips, method: str, seconds: Array) -> pl.DataFrame:
    start = pl.col("start_us").cast(pl.Datetime("us", "UTC"))
    return trips.rows.select(
        "vehicle_id",
        "distance_m",
        day=day,
        hour=_hours(variant, day, trips),
        started_at=start,
        reference="time_s",
        method=pl.lit(method),
        estimate=seconds,
        is_fallback=False,
    )


def _hours(variant: Variant, day: date, trips: Trips) -> Array:
    grid = variant.pipeline.project.grid(day)
    return np.asarray(grid.clock_s()[grid.index(trips.rows["start_us"].to_numpy())] // 3600)
