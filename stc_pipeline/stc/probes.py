"""A fleet's evidence as `stc_plus` takes it: reported speeds where the feed has them, and passes always."""

from collections.abc import Mapping

import numpy as np

from stc_pipeline.compiled import Array
from stc_pipeline.stc.evidence import Day, Layout

import os
# Seconds of reported speeds that count as one vehicle.
REPORT_S = 30.0
# Reports are the aim once they stand for this share of the time driven. They say where a vehicle was slow, whereas
# a pass shares a delay out among all the segments between two records.
REPORTED_SHARE = 0.3
TOP_SHARE = 2.0
HEAVIEST = 6.0


def probe_day(rows: Mapping[str, Array], layout: Layout, slots: Array, is_weekend: bool) -> Day:
    """From the columns of probe_evidence, with `interval` and `segment` as numbers."""
    interval, segment, delay = (rows[name].astype(np.int32) for name in ("interval", "segment", "delay_intervals"))
    known = interval + delay
    reported, driven = (np.bincount(known, rows[name]).cumsum() for name in ("report_time_s", "pass_time_s"))
    is_reported = (reported > REPORTED_SHARE * driven)[known]
    free_ms = (layout.free_flow / 3.6).astype(np.float32)[segment]
    reports, passes = (
        np.minimum(rows[f"{kind}_distance_m"] / np.maximum(rows[f"{kind}_time_s"], 1e-6) / free_ms, TOP_SHARE)
        for kind in ("report", "pass")
    )
    # Weighing by time makes a mean of speeds the speed that gives the mean travel time.
    usual_s = 2 * layout.length_m.astype(np.float32)[segment] / free_ms
    weight = np.where(is_reported, rows["report_time_s"] / REPORT_S, rows["pass_time_s"] / usual_s)
    count = np.where(is_reported, rows["n_reports"], rows["n_passes"])
    weight = np.minimum(weight, HEAVIEST * count)
    g = float(os.environ.get("TG", 1))
    stake = weight ** g * count ** (1 - g)
    g = float(os.environ.get("PG", 1))
    weight = np.where(is_reported, count, weight ** g * count ** (1 - g))
    return Day(
        slots,
        is_weekend,
        interval,
        segment,
        delay,
        np.stack([weight, rows["n_passes"]]).astype(np.float32),
        np.stack([np.where(is_reported, reports, passes), passes]).astype(np.float32),
        np.maximum(count, 1).astype(np.float32),
        (1 << rows["fold"]).astype(np.uint16),
        stake.astype(np.float32),
    )
