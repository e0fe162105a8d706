"""Calls against the timetable."""

from datetime import date, datetime, time, timedelta

import polars as pl

from stc_pipeline.core.clock import DAY_S
from stc_pipeline.core.zones import zone
from stc_pipeline.traces.formats.gtfs_static import Timetable, clock_seconds

# A trip's times may run on for this many days after its service day.
MOST_DAYS = 2


def with_schedule(calls: pl.DataFrame, timetable: Timetable) -> pl.DataFrame:
    """Adds the columns of `timetable.times`, `service_date`, and `scheduled_at_s` in seconds since the epoch.

    A call belongs to the service day that puts it nearest its time. Feeds often give the wrong date after midnight.
    """
    calls = calls.join(timetable.times, on=["trip_id", "stop_number"], how="left", maintain_order="left")
    # A trip of frequencies.txt starts when its records say, and its times count from that.
    start_s = clock_seconds(pl.col("journey_start").str.extract(r"(\d+:\d\d(?::\d\d)?)$"))
    clock_s = (
        pl.when("is_by_frequency").then(start_s + pl.col("clock_s") - pl.col("first_clock_s")).otherwise("clock_s")
    )
    calls = calls.with_columns(midnight_s=pl.col("arrived_s") - clock_s, clock_s=clock_s).with_row_index()
    days = _service_days(calls["arrived_s"], timetable.timezone)
    found = calls.drop_nulls("midnight_s").sort("midnight_s").join_asof(days, on="midnight_s", strategy="nearest")
    found = found.select("index", "service_date", scheduled_at_s=pl.col("zero_s") + pl.col("clock_s"))
    return calls.join(found, on="index", how="left", maintain_order="left").drop("index")


def _service_days(instants_s: pl.Series, timezone: str) -> pl.DataFrame:
    """GTFS counts a day's times from twelve hours before its noon, which is not midnight when the clocks change."""
    numbers = set((instants_s // DAY_S).cast(pl.Int64).unique())
    numbers = {number + later for number in numbers for later in range(-MOST_DAYS - 1, 3)}
    days = [date(1970, 1, 1) + timedelta(number) for number in sorted(numbers)]
    zero_s = [datetime.combine(day, time(12), zone(timezone)).timestamp() - DAY_S / 2 for day in days]
    schema = {"service_date": pl.Date(), "zero_s": pl.Float64()}
    return pl.DataFrame([days, zero_s], schema, orient="col").with_columns(midnight_s="zero_s")
