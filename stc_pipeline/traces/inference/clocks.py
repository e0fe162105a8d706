"""What a fix's age and its time of receipt say about its time."""

import re

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US
from stc_pipeline.traces.inference.columns import plain
from stc_pipeline.traces.inference.values import Floats, Ints, amounts

# A time with such a name is the fix's own, whatever its age was when it was sent.
_OF_THE_FIX = re.compile("fix|gps|gnss|recordedat|position|location|measured|^last")
LONGEST_AGE_S = 86_400
# Time zones lie in steps of half an hour, and a live tracker's records arrive within this time.
ZONE_STEP_S, ON_TIME_S = 1800, 120
LEAST_SHIFT_S, MOST_SHIFT_S = 3600, 14 * 3600
# A clock is off if this share of the vehicle's late or early records are off by the same multiple of ZONE_STEP_S.
AGREEING_SHARE = 0.8
# A record may well arrive an hour late. The clock is blamed only if the lateness stays the same for this long.
STEADY_FOR_S = 2 * ON_TIME_S


def ages_us(column: pl.Series, name: str) -> Ints:
    """Each fix's age in microseconds, or 0 if it gives none."""
    seconds = amounts(column) / (1000 if re.search("ms$|milli", plain(name)) else 1)
    return np.where((seconds > 0) & (seconds < LONGEST_AGE_S), np.rint(seconds * US), 0).astype(np.int64)


def is_time_of_poll(name: str, times_us: Ints, age_us: Ints) -> bool:
    """Whether the times are those of the polls, so that each fix's age must still be subtracted.

    A poll gives many vehicles the same time. If adding the ages makes the times coincide, they were the fixes' own.
    """
    if _OF_THE_FIX.search(plain(name)):
        return False
    return len(np.unique((times_us + age_us) // US)) >= 0.9 * len(np.unique(times_us // US))


def clock_errors(vehicle: Ints, times_us: Ints, early_s: Floats, *, is_relative: bool) -> dict[int, int]:
    """For each vehicle whose clock is wrong, the seconds by which it is ahead.

    `early_s` is each record's time minus its time of receipt. With `is_relative` the receipt may be in another time
    zone, so only a difference from most of the fleet counts.
    """
    rows = pl.DataFrame({"vehicle": vehicle, "time_s": times_us / US, "early_s": early_s}).drop_nans()
    step_s = (pl.col("early_s") / ZONE_STEP_S).round().cast(pl.Int64) * ZONE_STEP_S
    if is_relative and len(rows):
        rows = rows.with_columns(pl.col("early_s") - step_s.mode().sort_by(step_s.mode().abs(), step_s.mode()).first())
    rows = rows.filter(pl.col("early_s").abs() > ON_TIME_S).with_columns(step_s=step_s, n_off=pl.len().over("vehicle"))
    found = (
        rows.filter((pl.col("early_s") - pl.col("step_s")).abs() <= ON_TIME_S)
        .group_by("vehicle", "step_s")
        .agg(share=pl.len() / pl.col("n_off").first(), span_s=pl.col("time_s").max() - pl.col("time_s").min())
        .filter(
            pl.col("share") >= AGREEING_SHARE,
            pl.col("step_s").abs().is_between(LEAST_SHIFT_S, MOST_SHIFT_S),
            (pl.col("step_s") > 0) | (pl.col("span_s") > STEADY_FOR_S),
        )
    )
    return dict(found.select("vehicle", "step_s").rows())
