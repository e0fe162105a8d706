"""Drive along a path through a table of speeds, by the drive's own clock, and put a band round the time."""

from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array, inlined
from stc_pipeline.network.graph import KMH_PER_MS

# A table may say 0 km/h; a drive must still end.
SLOWEST_KMH = 1.0
# Standard deviations either side that hold 80%.
BAND_SDS = 1.2816
# The log standard deviation of a cell's speed, where the method gives no band.
PLAIN_SD = 0.25
# The errors of neighbouring cells are not independent: this share of each adds up along a path.
SHARED_SHARE = 0.3


class Scatter(NamedTuple):
    """How single drives vary round the estimate."""

    wait_variance_s: float
    """For each second by which the path is slower than its limits."""
    driver_sd: float
    """Of a driver's own pace, which does not average out either."""
    lean_sds: float
    lean: float
    """The band's middle lies this many standard deviations, and this share, above the estimate."""


# Fitted on taxis' fares in San Francisco. Between two places a driver seldom finds the very quickest way, and what
# looks quickest is more often estimated too fast than too slow.
ALONG_A_PATH, BETWEEN_PLACES = Scatter(13.0, 0.08, 0.05, 0.0), Scatter(21.0, 0.11, 0.35, 0.05)


class SpeedTable(NamedTuple):
    ends_s: Array
    """When each row ends. The last holds for ever."""
    kmh: Array
    """[row, segment]"""


class Legs(NamedTuple):
    """The first and last segments may be driven in part."""

    segment: Array
    from_m: Array
    to_m: Array

    @property
    def metres(self) -> Array:
        return np.asarray(self.to_m - self.from_m)


@inlined
def drive_on(table: SpeedTable, segment: int, metres: float, clock_s: float, row: int) -> tuple[float, int]:
    """The clock and the row after `metres`. Speeds change under way, so leaving later never arrives earlier."""
    while True:
        speed_ms = max(float(table.kmh[row, segment]), SLOWEST_KMH) / KMH_PER_MS
        reach_m = speed_ms * (table.ends_s[row] - clock_s)
        if metres <= reach_m or row == len(table.ends_s) - 1:
            return clock_s + metres / speed_ms, row
        metres, clock_s, row = metres - reach_m, table.ends_s[row], row + 1


def legs_of(table: SpeedTable, segments: Array, metres: Array, depart_s: float) -> tuple[Array, Array]:
    """For each segment: the seconds on it, and the row in which it is left."""
    clocks, rows = [depart_s], [row_at(table, depart_s)]
    for segment, ahead_m in zip(segments.tolist(), metres.tolist(), strict=True):
        clock_s, row = drive_on(table, segment, ahead_m, clocks[-1], rows[-1])
        clocks.append(clock_s)
        rows.append(row)
    return np.diff(clocks), np.array(rows[1:], int)


def row_at(table: SpeedTable, clock_s: float) -> int:
    return int(np.searchsorted(table.ends_s[:-1], clock_s, "right"))


def log_sd(low_kmh: Array, high_kmh: Array) -> Array:
    ratio = np.maximum(high_kmh, SLOWEST_KMH) / np.maximum(low_kmh, SLOWEST_KMH)
    return np.asarray(np.nan_to_num(np.log(ratio) / (2 * BAND_SDS), nan=PLAIN_SD))


def expected_time(quickest_s: float, factor: float = 1.0, ends_s: float = 0.0) -> float:
    """The mean of real trips between two places, by a row of trip_factors. A short hop loses less at its ends."""
    return factor * quickest_s + min(ends_s, quickest_s / 2)


def time_and_band(seconds: Array, sd: Array, at_limit_s: Array, scatter: Scatter) -> tuple[float, float, float]:
    """The total of a path's legs, and the times between which four of five drives should end."""
    total_s, errors_s = float(seconds.sum()), seconds * sd
    if total_s <= 0:
        return 0.0, 0.0, 0.0
    own = np.sum(errors_s**2) + scatter.wait_variance_s * np.maximum(seconds - at_limit_s, 0).sum()
    shared = (SHARED_SHARE * errors_s.sum()) ** 2 + (scatter.driver_sd * total_s) ** 2
    spread = np.sqrt(np.log1p((own + shared) / total_s**2))
    low, high = (
        float(total_s * np.exp(scatter.lean + (scatter.lean_sds + side * BAND_SDS) * spread)) for side in (-1, 1)
    )
    return total_s, low, high
