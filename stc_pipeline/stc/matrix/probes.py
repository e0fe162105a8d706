"""A fleet's evidence as `stc_plus` takes it: reported speeds where the feed has them, and passes always."""

from collections.abc import Mapping

import numpy as np

from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.matrix.evidence import TOP_SHARE, DayEvidence, RoadHierarchy

# Reports are the aim once they stand for this share of the time driven. They say where a vehicle was slow, whereas
# a pass shares a delay out among all the segments between two records.
REPORTED_SHARE = 0.3
# However long one vehicle stands, it counts for no more than this many that drive through.
HEAVIEST = 6.0


def probe_day(rows: Mapping[str, Array], hierarchy: RoadHierarchy, slots: Array, is_weekend: bool) -> DayEvidence:
    """From the columns of probe_evidence, with `interval` and `segment` as numbers."""
    interval, segment, delay = (rows[name].astype(np.int32) for name in ("interval", "segment", "delay_intervals"))
    known = interval + delay
    reported, driven = (
        np.bincount(known, rows[name], len(slots)).cumsum() for name in ("report_time_s", "pass_time_s")
    )
    has_reports = reported > REPORTED_SHARE * driven
    is_reported = has_reports[known]
    free_ms = (hierarchy.free_flow / 3.6).astype(np.float32)[segment]
    reports, passes = (
        np.minimum(rows[f"{kind}_distance_m"] / np.maximum(rows[f"{kind}_time_s"], 1e-6) / free_ms, TOP_SHARE)
        for kind in ("report", "pass")
    )
    # A mean of speeds weighted by time is the speed that gives the mean travel time. Reports need no such weight:
    # the slower a vehicle, the likelier it is to report from the segment.
    usual_s = 2 * np.maximum(hierarchy.length_m, 0.1).astype(np.float32)[segment] / free_ms
    by_time = np.minimum(rows["pass_time_s"] / usual_s, HEAVIEST * rows["n_passes"])
    return DayEvidence(
        slots,
        ~has_reports[: len(slots)],
        is_weekend,
        True,
        interval,
        segment,
        delay,
        np.stack([np.where(is_reported, rows["n_reports"], by_time), rows["pass_weight"]]).astype(np.float32),
        np.stack([np.where(is_reported, reports, passes), passes]).astype(np.float32),
        np.maximum(np.where(is_reported, rows["n_reports"], rows["n_passes"]), 1).astype(np.float32),
        (1 << rows["fold"]).astype(np.uint16),
    )
