"""Which matched records speak for the traffic: those that meet measure.where, less their dwell at bus stops."""

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.clock import US
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.conditions import parse_condition
from stc_pipeline.matching.passes import at_step_start

# A speed reported this near a dwell is one of braking for the stop, or of pulling away.
BRAKING_S = 8
# With less running than this in it, a step gives no speed.
LEAST_RUNNING_S = 5.0
# Seconds of driving at which a segment's own factor on the other records is believed by half.
FACTOR_PRIOR_S = 100.0


def meets(points: pl.DataFrame, where: str) -> tuple[pl.Series, pl.Series]:
    """Whether each record meets the condition, and whether both ends of its step do."""
    condition, names = parse_condition(where), {name.lower(): name for name in points.columns}
    holds = condition.holds(points.select(points[names[KEPT + name.lower()]].alias(name) for name in condition.columns))
    return holds, holds & at_step_start(points.with_columns(holds=holds), ["holds"]).to_series()


def with_steps(points: pl.DataFrame, is_kept: pl.Series) -> pl.DataFrame:
    return points.with_columns(
        pl.when(is_kept).then(name).alias(name) for name in ("step_m", "step_s") if name in points
    )


def only_traffic(points: pl.DataFrame, where: str | None, set_aside: Sequence[str] = ()) -> pl.DataFrame:
    """Rows of matched_points, in which the other records have neither a step nor the status `matched`."""
    if (where is None and not set_aside) or points.is_empty():
        return points
    is_believed = ~points["vehicle_id"].is_in(list(set_aside))
    holds, whole_step = (each & is_believed for each in meets(points, where)) if where else (is_believed, is_believed)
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


def other_factors(chunks: Iterable[pl.DataFrame], n_segments: int) -> Array:
    """By segment, from rows of traversals: the pace of the chosen records over that of the others.

    NaN if the two hardly ever drive the same roads.
    """
    sums = np.zeros((2, 2, n_segments))
    for passes in chunks:
        seconds = (passes["left_at"] - passes["entered_at"]).dt.total_microseconds() / US - passes["dwell_s"]
        for side, is_in in enumerate((~passes["is_traffic"], passes["is_traffic"])):
            for at, values in enumerate((seconds, passes["distance_m"])):
                sums[side, at] += np.bincount(passes["segment"].filter(is_in), values.filter(is_in), n_segments)
    (other_s, other_m), (own_s, own_m) = sums
    # Both over the distance that both drove, so that their different haunts do not count as a difference in pace.
    shared_m = np.minimum(own_m, other_m)
    own, other = own_s * shared_m / (own_m + 1e-9), other_s * shared_m / (other_m + 1e-9)
    if other.sum() < FACTOR_PRIOR_S:
        return np.full(n_segments, np.nan)
    return np.asarray((own + FACTOR_PRIOR_S * own.sum() / other.sum()) / (other + FACTOR_PRIOR_S))
