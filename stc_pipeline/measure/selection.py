"""Which matched records speak for the traffic: those that meet measure.where, less their dwell at bus stops."""

import polars as pl

from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.clock import US
from stc_pipeline.core.conditions import parse_condition
from stc_pipeline.matching.passes import at_step_start

# A speed reported this near a dwell is one of braking for the stop, or of pulling away.
BRAKING_S = 8
# With less running than this in it, a step gives no speed.
LEAST_RUNNING_S = 5.0


def meets(points: pl.DataFrame, where: str) -> tuple[pl.Series, pl.Series]:
    """Whether each record meets the condition, and whether both ends of its step do."""
    condition, names = parse_condition(where), {name.lower(): name for name in points.columns}
    holds = condition.holds(points.select(points[names[KEPT + name.lower()]].alias(name) for name in condition.columns))
    return holds, holds & at_step_start(points.with_columns(holds=holds), ["holds"]).to_series()


def with_steps(points: pl.DataFrame, is_kept: pl.Series) -> pl.DataFrame:
    return points.with_columns(
        pl.when(is_kept).then(name).alias(name) for name in ("step_m", "step_s") if name in points
    )


def only_traffic(points: pl.DataFrame, where: str | None) -> pl.DataFrame:
    """Rows of matched_points, in which the other records have neither a step nor the status `matched`."""
    if where is None or points.is_empty():
        return points
    holds, whole_step = meets(points, where)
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
