"""What the time of a kept reply says of its records. That time is in the reply's name."""

import re
from datetime import UTC, datetime

import numpy as np

from stc_pipeline.config.fleets import POLLS_FOLDER
from stc_pipeline.core.clock import DAY_S, US, day_of, midnight_us
from stc_pipeline.traces.formats.gtfs_realtime import OUTDATED_AFTER_S
from stc_pipeline.traces.inference.values import Ints
from stc_pipeline.traces.rows import NO_TIME, Reason, Rows

REPLY_NAME = re.compile(rf"{POLLS_FOLDER}/[^/]+/(\d{{4}}-\d\d-\d\d)/(?:\d\d\.zip/)?(\d{{6}})\d{{3}}\.")
# A tracker's clock may be this far ahead of ours.
AHEAD_US = 600 * US


def polled_at_us(name: str) -> int | None:
    if found := REPLY_NAME.match(name):
        return (
            round(datetime.strptime(f"{found[1]} {found[2]}", "%Y-%m-%d %H%M%S").replace(tzinfo=UTC).timestamp()) * US
        )
    return None


def settled_by_reply(rows: Rows, later_us: Ints, polled_us: int) -> Rows:
    """In the hour that the clock shows twice, a time is its later reading once that has come."""
    return rows.replace(
        time_us=np.where(later_us <= polled_us + AHEAD_US, np.maximum(later_us, rows["time_us"]), rows["time_us"])
    )


def without_old_fixes(rows: Rows, polled_us: int, timezone: str) -> Rows:
    """Rejects a parked vehicle's fix of an earlier day, and dates it by the reply, so that it makes no day of its own.

    A vehicle with several rows is sending its backlog. A reply that is all some hours late has a wrong time zone, or
    comes from a slow feed.
    """
    time_us = rows["time_us"]
    newest_us = max(int(time_us[time_us <= polled_us + AHEAD_US].max(initial=NO_TIME)), polled_us - DAY_S * US)
    old_us = min(newest_us - OUTDATED_AFTER_S * US, midnight_us(day_of(polled_us, timezone), timezone))
    is_old = (time_us != NO_TIME) & (time_us < old_us) & (np.bincount(rows["vehicle"])[rows["vehicle"]] == 1)
    reason = np.where(is_old & (rows["reason"] == 0), Reason.STALE_POSITION, rows["reason"]).astype(np.uint8)
    return rows.replace(time_us=np.where(is_old, polled_us, time_us), reason=reason)
