"""A published day on the user's own lines. It is made from that day alone, so publish.min_vehicles holds."""

import numpy as np
import polars as pl
import shapely
from scipy.sparse import csr_array

from stc_pipeline.network.geometry import lengths_m
from stc_pipeline.network.overlay import lay
from stc_pipeline.network.roads import Array, lines_of, wkb_of
from stc_pipeline.publish.day import SLOWEST_KMH, SOURCES, DayAxes, PublishedDay, Speeds
from stc_pipeline.publish.lines import Lines

DIRECTIONS = ("forward", "backward")
# The band of a sum is not the sum of the bands. A line has one if this much of it lies on a single segment.
ONE_SEGMENT_SHARE = 0.9


def day_on_lines(day: PublishedDay, lines: Lines) -> PublishedDay:
    """Each line, as drawn and reversed, takes the place of a segment. Speeds are NaN where it was not found."""
    segments = day.axes.segments
    shapes = np.column_stack([lines.shapes, shapely.reverse(lines.shapes)]).ravel()
    overlay = lay(shapes, lines_of(segments))
    shared_m = overlay.shared_m
    found_m, main = shared_m.sum(axis=1), shared_m.argmax(axis=1)
    has_band = shared_m.max(axis=1).toarray() > ONE_SEGMENT_SHARE * found_m
    parts, owner = shapely.get_parts(shapes, return_index=True)
    is_found = pl.lit(pl.Series(found_m > 0))
    table = lines.labels[np.arange(len(shapes)) // 2].with_columns(
        wkb_of(shapes),
        *(
            pl.when(is_found).then(segments[name].gather(main)).alias(name)
            for name in ("road_class", "speed_limit_kmh")
        ),
        direction=pl.Series(DIRECTIONS * len(lines.shapes)),
        length_m=np.bincount(owner, lengths_m(parts), len(shapes)),
        found_share=overlay.found_share,
    )

    def along(speeds: Speeds) -> Speeds:
        """Length over time."""
        hours = shared_m @ (1 / np.maximum(speeds, SLOWEST_KMH))
        return np.asarray(found_m / np.where(found_m > 0, hours, np.nan), np.float32)

    def on_one_segment(end: Speeds) -> Speeds:
        return np.where(has_band, end[:, main], np.float32(np.nan))

    speeds = np.array([along(interval) for interval in day.speeds])
    source = np.array([_source(shared_m, found_m, interval) for interval in day.source])
    band = day.band and (on_one_segment(day.band[0]), on_one_segment(day.band[1]))
    axes = DayAxes(day.axes.grid, table, day.axes.mean_of)
    return PublishedDay(
        axes, speeds, source, band, day.measurements.clear(), along(day.free_flow_kmh), day.min_vehicles
    )


def _source(shared_m: csr_array, found_m: Array, source: Array) -> Array:
    """For each line, the best source such that more than half of the line has that source or a better one."""
    metres = shared_m @ (source[:, None] <= np.arange(len(SOURCES)))
    return np.asarray((metres > found_m[:, None] / 2).argmax(axis=1), np.uint8)
