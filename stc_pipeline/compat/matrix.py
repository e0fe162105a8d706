"""Release 0.1.0 also gave the matrix estimator a fleet's evidence. These build such a problem for it.

The estimator now takes one channel of evidence, and takes each row to be known in its own interval.
"""

from collections.abc import Mapping

import numpy as np

from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.matrix.evidence import TOP_SHARE, DayEvidence, RoadHierarchy
from stc_pipeline.stc.matrix.neighbours import Links, strongest

# Reports are used once they stand for this share of the time driven. Until then, passes are.
REPORTED_SHARE = 0.3
# However long one vehicle stands, it counts for no more than this many that drive through.
HEAVIEST = 6.0


def day_evidence(
    slots: Array,
    aims_at_passes: Array,
    is_weekend: bool,
    is_fleet: bool,
    interval: Array,
    segment: Array,
    delay: Array,
    weight: Array,
    speed: Array,
    count: Array,
    folds: Array,
    lead: int = 0,
) -> DayEvidence:
    """`weight` and `speed` are [channel, row]. Only the first channel is used."""
    return DayEvidence(slots, is_weekend, interval, segment, weight[0], speed[0], folds, lead)


def probe_day(rows: Mapping[str, Array], hierarchy: RoadHierarchy, slots: Array, is_weekend: bool) -> DayEvidence:
    """From the columns of probe_evidence, with `interval` and `segment` as numbers."""
    interval, segment = (rows[name].astype(np.int32) for name in ("interval", "segment"))
    reported, driven = (np.bincount(interval, rows[name]).cumsum() for name in ("report_time_s", "pass_time_s"))
    is_reported = (reported > REPORTED_SHARE * driven)[interval]
    free_ms = hierarchy.free_flow[segment] / 3.6
    reports, passes = (
        np.minimum(rows[f"{kind}_distance_m"] / np.maximum(rows[f"{kind}_time_s"], 1e-6) / free_ms, TOP_SHARE)
        for kind in ("report", "pass")
    )
    # A mean of speeds weighted by time is the speed that gives the mean travel time.
    usual_s = 2 * np.maximum(hierarchy.length_m[segment], 0.1) / free_ms
    by_time = np.minimum(rows["pass_time_s"] / usual_s, HEAVIEST * rows["n_passes"])
    weight, speed = np.where(is_reported, [rows["n_reports"], reports], [by_time, passes]).astype(np.float32)
    return DayEvidence(slots, is_weekend, interval, segment, weight, speed, (1 << rows["fold"]).astype(np.uint16))


def both_ways(upstream: Array, segment: Array, lag: Array, weight: Array, n_segments: int) -> Links:
    """Traffic brings an upstream speed after its lag. A queue grows backwards at its own pace, so those get none."""
    return (
        strongest(segment, upstream, lag, weight, n_segments),
        strongest(upstream, segment, np.zeros_like(lag), weight, n_segments),
    )


def link_weights(distance_m: Array, tracked: Array, traffic: Array, correlation: Array, n_intervals: Array) -> Array:
    """Nearness, raised by the share of vehicles that drive both segments and by how their speeds have correlated.

    `tracked` vehicles drove the pair, out of `traffic` on its busiest sibling; `correlation` rests on `n_intervals`.
    """
    nearness = 1 / (1 + distance_m / 200)
    flow = (tracked + 1) / (traffic + 2)
    likeness = np.clip((correlation * n_intervals + 0.2 * 50) / (n_intervals + 50), 0.02, 1)
    return np.asarray(4 * nearness**2 * flow * likeness, np.float32)
