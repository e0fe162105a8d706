"""A day in which every speed is a mean over at least `min_vehicles` vehicles.

Blanking the thin cells would not do. An estimate beside a lone measurement often repeats it, and the blanks would draw
the vehicle's route. So completed_speeds is not used at all: what is too thin to publish is pooled until it is not.
Each pass joins one pool at most, so subtracting one published mean from another leaves nothing.
"""

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US
from stc_pipeline.matching.identities import ONE_VEHICLE
from stc_pipeline.publish.day import DEFAULT, MEASURED, POOLED, DayAxes, PublishedDay, free_flow_of_day

# A vehicle that barely entered a segment would add to the count and hide nobody.
LEAST_SHARE_DRIVEN = 0.5


def pooled_day(axes: DayAxes, measurements: pl.DataFrame, passes: pl.DataFrame, min_vehicles: int) -> PublishedDay:
    """`measurements` are interval_speeds and `passes` are traversals, each with `segment` and `interval`."""
    cells = measurements.filter("is_covered", pl.col("n_vehicles") >= min_vehicles)
    hour_of = np.unique(axes.hour_starts_us, return_inverse=True)[1]
    class_of = axes.segments["road_class"].fill_null("").rank("dense").to_numpy().astype(np.int64) - 1
    passes = passes.join(cells, on=["segment", "interval"], how="anti")
    passes = timed_for_pooling(passes, axes.segments["length_m"]).with_columns(
        hour=pl.Series(hour_of).gather(passes["interval"]), road_class=pl.Series(class_of).gather(passes["segment"])
    )
    by_hour, passes = pool(passes, ["hour", "segment"], min_vehicles)
    by_day, passes = pool(passes, ["segment"], min_vehicles)
    by_class, _ = pool(passes, ["hour", "road_class"], min_vehicles)

    of_class = np.full((hour_of.max() + 1, class_of.max() + 1), np.nan, np.float32)
    of_class[by_class["hour"], by_class["road_class"]] = by_class["speed_kmh"]
    limits = axes.segments["speed_limit_kmh"].to_numpy().astype(np.float32)
    hourly = np.fmin(of_class[:, class_of], limits)
    hourly_source = np.full(hourly.shape, DEFAULT, np.uint8)
    hourly[:, by_day["segment"]], hourly_source[:, by_day["segment"]] = by_day["speed_kmh"], POOLED
    at = by_hour["hour"].to_numpy(), by_hour["segment"].to_numpy()
    hourly[at], hourly_source[at] = by_hour["speed_kmh"], POOLED

    speeds, source = hourly[hour_of], hourly_source[hour_of]
    at = cells["interval"].to_numpy(), cells["segment"].to_numpy()
    speeds[at], source[at] = cells["speed_kmh"], MEASURED
    published = cells.select("interval", "segment", "speed_kmh", "n_vehicles")
    return PublishedDay(axes, speeds, source, None, published, free_flow_of_day(axes, speeds), min_vehicles)


def timed_for_pooling(passes: pl.DataFrame, length_m: pl.Series) -> pl.DataFrame:
    return passes.select(
        ONE_VEHICLE.alias("vehicle_id"),
        "segment",
        "distance_m",
        time_s=(pl.col("left_at") - pl.col("entered_at")).dt.total_microseconds() / US - pl.col("dwell_s"),
        counts=pl.col("distance_m") >= LEAST_SHARE_DRIVEN * length_m.gather(passes["segment"]),
    )


def pool(passes: pl.DataFrame, keys: list[str], min_vehicles: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The speed of each group with enough different vehicles, and the passes of the other groups."""
    pools = (
        passes.group_by(keys)
        .agg(
            speed_kmh=3.6 * pl.col("distance_m").cast(pl.Float64).sum() / pl.col("time_s").sum(),
            n_vehicles=pl.col("vehicle_id").filter("counts").n_unique(),
        )
        .filter(pl.col("n_vehicles") >= min_vehicles, pl.col("speed_kmh").is_finite())
    )
    return pools, passes.join(pools, on=keys, how="anti")
