"""Which matched records speak for the traffic: those that meet measure.where, less their dwell at bus stops."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from stc_pipeline.config.fleets import Fleet
from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.clock import US
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.conditions import parse_condition
from stc_pipeline.matching.passes import at_step_start

# A speed reported this near a dwell is one of braking for the stop, or of pulling away.
BRAKING_S = 8
# With less running than this in it, a step gives no speed.
LEAST_RUNNING_S = 5.0


def fleet_numbers(vehicle_ids: pl.Series, fleets: Sequence[Fleet]) -> Array:
    """Each vehicle's place in `fleets`. One that was stored before its fleet had a name is of the first."""
    numbers = np.zeros(len(vehicle_ids), np.int64)
    for number, fleet in enumerate(fleets[1:], 1):
        numbers[vehicle_ids.str.starts_with(fleet.prefix).to_numpy()] = number
    return numbers


def meets(points: pl.DataFrame, fleets: Sequence[Fleet]) -> tuple[pl.Series, pl.Series]:
    """Whether each record meets its fleet's condition, and whether both ends of its step do."""
    holds, numbers = pl.repeat(True, len(points), eager=True), fleet_numbers(points["vehicle_id"], fleets)
    if points.is_empty() or not any(fleet.where for fleet in fleets):
        return holds, holds
    names = {name.lower(): name for name in points.columns}
    for number, fleet in enumerate(fleets):
        if fleet.where:
            condition = parse_condition(fleet.where)
            values = points.select(points[names[KEPT + name.lower()]].alias(name) for name in condition.columns)
            is_judged = pl.Series(numbers == number)
            if fleet.is_where_inherited and condition.columns:  # its files may lack the columns altogether
                has_value = pl.any_horizontal(pl.all().is_not_null()).any().over(points["vehicle_id"])
                is_judged &= values.select(has_value).to_series()
            holds &= condition.holds(values) | ~is_judged
    return holds, holds & at_step_start(points.with_columns(holds=holds), ["holds"]).to_series()


def with_steps(points: pl.DataFrame, is_kept: pl.Series) -> pl.DataFrame:
    return points.with_columns(
        pl.when(is_kept).then(name).alias(name) for name in ("step_m", "step_s") if name in points
    )


def only_traffic(points: pl.DataFrame, fleets: Sequence[Fleet], set_aside: Sequence[str] = ()) -> pl.DataFrame:
    """Rows of matched_points, in which the other records have neither a step nor the status `matched`."""
    if not (set_aside or any(fleet.where for fleet in fleets)):
        return points
    is_believed = ~points["vehicle_id"].is_in(list(set_aside))
    holds, whole_step = (each & is_believed for each in meets(points, fleets))
    return with_steps(points, whole_step).with_columns(status=pl.when(holds).then("status").otherwise(pl.lit("other")))


def without_dwell(points: pl.DataFrame, calls: pl.DataFrame, *, from_steps: bool) -> pl.DataFrame:
    """Blanks the speeds reported at stops, and with `from_steps` takes the dwell out of each step's time."""
    calls = calls.filter(pl.col("dwell_s") > 1).sort("vehicle_id", "arrived_at")
    if calls.is_empty() or points.is_empty():
        return points
    dwell = pl.col("dwell_s").cast(pl.Float64)
    calls = calls.select(
        "vehicle_id",
        dwell,
        at=pl.col("arrived_at").dt.epoch("us") / US,
        earlier_s=(dwell.cum_sum() - dwell).over("vehicle_id"),
    )

    def dwelt_by(time_s: pl.Expr) -> pl.Series:
        asked = points.select("vehicle_id", time_s=time_s).with_row_index().sort("vehicle_id", "time_s")
        found = asked.join_asof(calls, left_on="time_s", right_on="at", by="vehicle_id", check_sortedness=False)
        total = pl.col("earlier_s") + pl.min_horizontal(pl.col("time_s") - pl.col("at"), "dwell_s")
        return found.sort("index").select(total.fill_null(0)).to_series()

    now_s = pl.col("recorded_at").dt.epoch("us") / US
    is_at_stop = dwelt_by(now_s + BRAKING_S) > dwelt_by(now_s - BRAKING_S)
    points = points.with_columns(speed_kmh=pl.when(~is_at_stop).then("speed_kmh"))
    if not from_steps:
        return points
    running_s = points["step_s"] - (dwelt_by(now_s) - dwelt_by(now_s - pl.col("step_s").fill_null(0)))
    return with_steps(
        points.with_columns(step_s=running_s), running_s >= points["step_s"].clip(upper_bound=LEAST_RUNNING_S)
    )
