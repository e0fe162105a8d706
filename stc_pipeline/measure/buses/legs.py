"""The way that buses drive from each stop to the next."""

import numpy as np
import polars as pl
import shapely
from shapely.ops import substring

from stc_pipeline.core.clock import US
from stc_pipeline.network.graph import Roads

LEG = ["route_id", "from_stop_id", "to_stop_id"]
ENDS = ["from_x", "from_y", "x", "y"]
# A call's time may fall just outside the pass in which the bus was at its stop.
MARGIN = pl.duration(seconds=2)


def typical_legs(calls: pl.DataFrame, passes: pl.DataFrame) -> pl.DataFrame:
    """Columns LEG and ENDS, n_trips and `segment`: those that the trip with the median time drove."""
    left = pl.col("arrived_at") - pl.duration(microseconds=(pl.col("running_s") * US).cast(pl.Int64))
    legs = calls.with_columns(
        from_stop_id="previous_stop_id",
        to_stop_id="stop_id",
        left=left,
        from_x=pl.col("x").shift(),
        from_y=pl.col("y").shift(),
    )
    legs = legs.filter(pl.col("running_s").is_not_null())
    place, n_trips = pl.col("running_s").rank("ordinal").over(LEG), pl.len().over(LEG)
    legs = legs.with_columns(n_trips=n_trips).filter(place == (n_trips + 1) // 2).with_row_index("leg")
    passes = passes.select("vehicle_id", "entered_at", "segment").with_row_index("pass")

    def pass_at(time: pl.Expr) -> pl.Series:
        asked = legs.select("vehicle_id", "leg", time=time).sort("vehicle_id", "time")
        found = asked.join_asof(passes, left_on="time", right_on="entered_at", by="vehicle_id", check_sortedness=False)
        return found.sort("leg")["pass"]

    first = pass_at(pl.col("left") - MARGIN).fill_null(pass_at(pl.col("left") + MARGIN))
    legs = legs.with_columns(first=first, last=pass_at(pl.col("arrived_at") + MARGIN)).drop_nulls(["first", "last"])
    driven = [passes["segment"][first : last + 1].to_list() for first, last in legs.select("first", "last").rows()]
    return legs.select(*LEG, *ENDS, "n_trips", segment=pl.Series(driven, dtype=pl.List(pl.Int32)))


def drawn(legs: pl.DataFrame, roads: Roads, lines: pl.Series) -> pl.DataFrame:
    """Rows of stop_legs. `lines` are the segments' own, as WKB in degrees."""
    legs = legs.sort(*LEG, "n_trips", nulls_last=True, maintain_order=True).unique(
        LEG, keep="last", maintain_order=True
    )
    metres, shapes = [], []
    for segments, *ends in legs.select("segment", *ENDS).rows():
        start, end = shapely.points(np.reshape(ends, (2, 2)))
        points = shapely.get_coordinates(roads.lines[segments])
        along_m = np.r_[0, np.cumsum(np.hypot(*np.diff(points, axis=0).T))]
        whole = shapely.LineString(points)
        from_m = whole.project(start)
        to_m = from_m + substring(whole, from_m, whole.length).project(end) if from_m < whole.length else from_m
        at = np.r_[from_m, np.unique(along_m[(along_m > from_m) & (along_m < to_m)]), to_m]
        degrees = shapely.get_coordinates(shapely.from_wkb(lines.gather(segments).to_numpy()))
        shapes.append(
            shapely.LineString(np.column_stack([np.interp(at, along_m, axis) for axis in degrees.T]).round(7)).wkb
        )
        metres.append(to_m - from_m)
    return legs.select(
        *LEG, distance_m=pl.Series(metres, dtype=pl.Float64), geometry=pl.Series(shapes, dtype=pl.Binary)
    )
