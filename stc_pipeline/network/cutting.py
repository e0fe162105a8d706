"""Cutting long roads into equal pieces, so that a queue on a part of one can be seen."""

import numpy as np
import polars as pl
import shapely

from stc_pipeline.network.geometry import GEOD, lengths_m
from stc_pipeline.network.roads import lines_of, wkb_of

# Advice: a queue is lost in a segment this long, and that matters if they make up this share of the network's length.
LONG_M, LONG_SHARE, ADVISED_M = 2000, 0.1, 300
# A point this near a cut is left out, or the piece would have a step of no length.
SAME_PLACE_M = 0.05


def n_pieces(max_m: float | None) -> pl.Expr:
    return (pl.col("length_m") / (max_m or np.inf)).ceil().clip(1).cast(pl.Int64)


def cut_long_roads(roads: pl.DataFrame, max_m: float | None) -> pl.DataFrame:
    """The pieces of road `a` are `a#1`, `a#2` and so on. All rows get `road`, the id that turn restrictions name."""
    roads = roads.with_columns(road="id", n=n_pieces(max_m))
    long = roads.filter(pl.col("n") > 1)
    if long.is_empty():
        return roads
    cut = [piece for line, n in zip(lines_of(long), long["n"], strict=True) for piece in _equal_pieces(line, n)]
    lines, first_point, n_points = (np.array(values) for values in zip(*cut, strict=True))
    pieces = long.with_columns(number=pl.int_ranges(1, pl.col("n") + 1)).explode("number")
    is_first, is_last = pl.col("number") == 1, pl.col("number") == pl.col("n")

    def inner_node(end: int) -> pl.Expr:
        """Named by its place, so that a street's two directions share it even if each is a row of its own."""
        places = shapely.get_coordinates(shapely.get_point(lines, end))
        ends = pl.concat_list("from_node", "to_node").list.sort().list.join("~")
        return ends + pl.Series([f"@{lon:.6f},{lat:.6f}" for lon, lat in places])

    pieces = pieces.with_columns(
        wkb_of(lines),
        id=pl.format("{}#{}", "id", "number"),
        length_m=lengths_m(lines),
        from_node=pl.when(is_first).then("from_node").otherwise(inner_node(0)),
        to_node=pl.when(is_last).then("to_node").otherwise(inner_node(-1)),
        banned_at_start=pl.when(is_first).then("banned_at_start"),
        banned_at_end=pl.when(is_last).then("banned_at_end"),
        osm_node_ids=pl.col("osm_node_ids").list.slice(pl.lit(first_point), pl.lit(n_points)),
    )
    return pl.concat([roads.filter(n=1), pieces.drop("number")])


def _equal_pieces(line: shapely.LineString, n: int) -> list[tuple[shapely.LineString, int, int]]:
    """Each with the first of the line's points that span it, and how many those are."""
    points = shapely.get_coordinates(line)
    azimuth, _, steps_m = GEOD.inv(*points[:-1].T, *points[1:].T)
    along_m = np.r_[0, np.cumsum(steps_m)]
    cuts_m = np.linspace(0, along_m[-1], n + 1)
    step = (np.searchsorted(along_m, cuts_m, "right") - 1).clip(max=len(steps_m) - 1)
    cuts = np.column_stack(GEOD.fwd(points[step, 0], points[step, 1], azimuth[step], cuts_m - along_m[step])[:2])
    cuts[[0, -1]] = points[[0, -1]]
    begins, ends = np.searchsorted(along_m, [cuts_m[:-1] + SAME_PLACE_M, cuts_m[1:] - SAME_PLACE_M])
    return [
        (shapely.LineString([cuts[at], *points[begin:end], cuts[at + 1]]), begin - 1, end - begin + 2)
        for at, (begin, end) in enumerate(zip(begins, ends, strict=True))
    ]


def advice_on_long_roads(segments: pl.DataFrame) -> list[str]:
    metres = segments["length_m"].to_numpy()
    if (share := metres[metres > LONG_M].sum() / metres.sum()) < LONG_SHARE:
        return []
    return [
        f"{share:.0%} of the network's length is in segments of over {LONG_M:,} m, on which a short queue is not seen. "
        f"Set network.max_segment_m = {ADVISED_M} before the first run to cut them into pieces."
    ]
