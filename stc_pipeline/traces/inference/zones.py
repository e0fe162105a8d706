"""From wall-clock readings to instants, and from instants to local days."""

from datetime import date, datetime, timedelta
from functools import lru_cache

import numpy as np
import polars as pl

from stc_pipeline.core.clock import DAY_S, US, midnight_us
from stc_pipeline.core.zones import zone
from stc_pipeline.traces.inference.values import Ints
from stc_pipeline.traces.rows import NO_DAY, NO_TIME, Reason

QUARTER_S = 900  # clocks change only on a quarter of an hour
STEP_BACK_US = 600 * US  # a smaller step back is a late record, not the clock being put back


@lru_cache(maxsize=100_000)
def _offsets_s(quarter: int, timezone: str) -> tuple[float, ...]:
    wall = datetime(1970, 1, 1, tzinfo=zone(timezone)) + timedelta(seconds=quarter * QUARTER_S)
    return tuple((wall.replace(fold=fold).utcoffset() or timedelta()).total_seconds() for fold in (0, 1))


def _occurring(numbers: Ints) -> Ints:
    """The distinct values, in order, of numbers that lie close together."""
    return np.flatnonzero(np.bincount(numbers - numbers.min())) + numbers.min() if len(numbers) else numbers


def to_instants(wall_us: Ints, timezone: str) -> tuple[Ints, Ints]:
    """Both readings of each time. The second is later in a repeated hour, earlier in a skipped one, else equal."""
    quarters = wall_us // (QUARTER_S * US)
    distinct = _occurring(quarters)
    offsets = np.array([_offsets_s(quarter, timezone) for quarter in distinct.tolist()], dtype=np.int64) * US
    if (offsets == offsets[0, 0]).all():
        instants = wall_us - offsets[0, 0]
        return instants, instants
    position = np.searchsorted(distinct, quarters)
    return wall_us - offsets[position, 0], wall_us - offsets[position, 1]


def count_steps(rows: pl.DataFrame) -> Ints:
    """How often a vehicle's next row is later, and how often it is earlier."""
    step = pl.col("time_us").diff().over("vehicle")
    dated = rows.filter(pl.col("time_us") != NO_TIME)
    return np.array(dated.select(later=(step > 0).sum(), earlier=(step < 0).sum()).row(0))


def settle_repeated_hour(rows: pl.DataFrame, n_later: int, n_earlier: int) -> pl.DataFrame:
    """Place rows of the hour that the clock shows twice, given their second reading as `later_us`.

    Where the order of the rows shows the clock stepping back exactly once, in the whole file or for one
    vehicle, the rows after the step are the later ones. The others cannot be placed and stay rejected, as do
    all in a file whose steps (see `count_steps`) run neither forwards nor backwards.
    """
    kept = [name for name in rows.columns if name != "later_us"]
    rows = rows.sort("row", descending=n_earlier > n_later)
    is_ordered = max(n_later, n_earlier) >= 3 * min(n_later, n_earlier)
    night = pl.col("time_us") // (7 * DAY_S * US)
    steps_back = (pl.col("time_us").diff() < -STEP_BACK_US).fill_null(False) & is_ordered
    rows = rows.with_columns(
        own=steps_back.over("vehicle", night), shared=steps_back.over(night), night=night
    ).with_columns(
        # In a file sorted by vehicle, a step back is just the next vehicle's start.
        is_by_time=(pl.col("shared").sum() == 1).over("night") & pl.col("own").any().over("night"),
        is_by_vehicle=(pl.col("own").sum() == 1).over("vehicle", "night")
        & ((pl.col("time_us").diff() < 0).sum() <= 1 + pl.len() // 10).over("vehicle", "night"),
    )
    is_later = (
        pl.when("is_by_vehicle")
        .then(pl.col("own").cum_sum().over("vehicle", "night") > 0)
        .when("is_by_time")
        .then(pl.col("shared").cum_sum().over("night") > 0)
    )
    return rows.with_columns(
        time_us=pl.when(is_later).then("later_us").otherwise("time_us"),
        reason=pl.when(is_later.is_null()).then(int(Reason.AMBIGUOUS_TIME)).otherwise("reason").cast(pl.UInt8),
    ).select(kept)


def local_days(times_us: Ints, timezone: str) -> Ints:
    """Each instant's local day as a date's ordinal, by the same midnights that the intervals start from."""
    utc_days = _occurring(times_us[times_us != NO_TIME] // (DAY_S * US)) + date(1970, 1, 1).toordinal()
    days = np.unique([utc_days - 1, utc_days, utc_days + 1])
    midnights = np.array([midnight_us(date.fromordinal(day), timezone) for day in days.tolist()], dtype=np.int64)
    return np.concatenate([[NO_DAY], days]).take(np.searchsorted(midnights, times_us, side="right"))
