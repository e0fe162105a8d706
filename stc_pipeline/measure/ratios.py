"""Vehicles that do not drive as the wanted traffic does count once their ratio to it has been taken out.

The wanted traffic is the first fleet's records that meet its condition. Each other fleet is a group with a ratio of
its own, and so are each fleet's records that fail its condition.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from stc_pipeline.config.fleets import Fleet
from stc_pipeline.core.clock import US
from stc_pipeline.core.compiled import Array
from stc_pipeline.measure.selection import fleet_numbers

# Seconds of driving at which a segment's own ratio is believed by half, and a class of road's.
SEGMENT_PRIOR_S, CLASS_PRIOR_S = 100.0, 1000.0
# A pass that fails its condition counts this much, since it still varies more than traffic does.
FAILING_WEIGHT = 0.15


def has_groups(fleets: Sequence[Fleet]) -> bool:
    return len(fleets) > 1 or bool(fleets[0].where)


def _groups(passes: pl.DataFrame, fleets: Sequence[Fleet]) -> Array:
    """Even for a fleet's traffic, and odd for the rest of it."""
    return np.asarray(
        2 * fleet_numbers(passes["vehicle_id"], fleets) + ~passes["is_traffic"].fill_null(True).to_numpy()
    )


def fit_ratios(chunks: Iterable[pl.DataFrame], fleets: Sequence[Fleet], road_class: Array) -> Array:
    """[group, segment], from rows of traversals: the wanted traffic's pace over the group's.

    NaN for a group that hardly ever drives the same roads.
    """
    shape = 2 * len(fleets), len(road_class)
    time_s, distance_m = np.zeros((2, *shape))
    for passes in chunks:
        cell = np.ravel_multi_index((_groups(passes, fleets), passes["segment"].to_numpy()), shape)
        seconds = (passes["left_at"] - passes["entered_at"]).dt.total_microseconds() / US - passes["dwell_s"]
        time_s += np.bincount(cell, seconds, time_s.size).reshape(shape)
        distance_m += np.bincount(cell, passes["distance_m"], time_s.size).reshape(shape)
    ratios, pace = np.full(shape, np.nan), time_s / (distance_m + 1e-9)
    # The named fleets may have taken every file of [traces], which then is no fleet.
    wanted = 2 if len(fleets) > 1 and not (fleets[0].name or distance_m[:2].any()) else 0
    ratios[wanted] = 1
    for group in range(wanted + 1, len(ratios)):
        # Both over the distance that both drove, so that their different haunts do not count as a difference in pace.
        wanted_s, own_s = pace[[wanted, group]] * np.minimum(distance_m[wanted], distance_m[group])
        if own_s.sum() >= SEGMENT_PRIOR_S:
            sums = np.bincount(road_class, wanted_s), np.bincount(road_class, own_s)
            by_class = _shrunk(*sums, wanted_s.sum() / own_s.sum(), CLASS_PRIOR_S)
            ratios[group] = _shrunk(wanted_s, own_s, by_class[road_class], SEGMENT_PRIOR_S)
    return ratios


def _shrunk(wanted_s: Array, own_s: Array, prior: Array | float, prior_s: float) -> Array:
    return np.asarray((wanted_s + prior_s * prior) / (own_s + prior_s))


def weigh_passes(passes: pl.DataFrame, fleets: Sequence[Fleet], ratios: Array) -> pl.DataFrame:
    """Adds the `factor` on each pass's time, and its `weight`.

    Without a ratio, another fleet's traffic counts as it is, and a pass that fails its condition is left out.
    """
    group = _groups(passes, fleets)
    factor, is_traffic = ratios[group, passes["segment"].to_numpy()], group % 2 == 0
    factor[is_traffic & np.isnan(factor)] = 1
    return passes.with_columns(factor=factor, weight=np.where(is_traffic, 1, FAILING_WEIGHT)).filter(~np.isnan(factor))


def scale_points(points: pl.DataFrame, fleets: Sequence[Fleet], ratios: Array) -> pl.DataFrame:
    """Rows of matched_points, with the speeds that the wanted traffic would have had in their place."""
    group, segment = 2 * fleet_numbers(points["vehicle_id"], fleets), points["segment"].fill_null(0).to_numpy()
    factor = pl.Series(np.nan_to_num(ratios[group, segment], nan=1), dtype=pl.Float32)
    return points.with_columns(pl.col("speed_kmh") / factor, pl.col("step_s") * factor)
