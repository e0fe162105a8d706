"""Which stored records a changed file replaces. It is judged vehicle by vehicle, and in doubt a record stays."""

import polars as pl

from stc_pipeline.core.clock import US

TIME_US = pl.col("recorded_at").dt.epoch("us")
PLACE = ["lon", "lat"]
# No time zone is further from another than a day, and a fleet may drive the very same way on the next.
LONGEST_SHIFT_US = 20 * 3600 * US
# A file covers the time between two of a vehicle's rows if they are at most this many of its usual periods apart.
# At two there is room for a fix between them, which an earlier export may have given.
COVERED_PERIODS, LONGEST_PERIOD_US = 1.5, 300 * US
# Parked vehicles can share a place and a time. Sharing this many places makes two ids one vehicle.
SAME_DRIVE_PLACES = 3


def not_replaced(stored: pl.DataFrame, given: pl.DataFrame, end_us: int, is_same_clock: bool) -> pl.DataFrame:
    """Of the records `stored` from one file, those at whose times it now gives no rows of their vehicles.

    `given` has the vehicle_id, time_us, lon and lat of the file's rows now, and `end_us` is the end of the day.
    """
    stored = stored.with_columns(time_us=TIME_US)
    if (shift_us := _clock_shift_us(stored, given, is_same_clock)) is not None:
        given = given.with_columns(pl.col("time_us") - shift_us)
        repeated = stored.join(given, on=["time_us", *PLACE], how="semi")
        # These are in the file still, perhaps under a corrected id.
        drives = repeated.filter(pl.struct(PLACE).n_unique().over("vehicle_id") >= SAME_DRIVE_PLACES)
        spans = _covered_spans(given, _is_edited(stored, repeated, given.filter(pl.col("time_us") < end_us)))
        stored = stored.join(drives, on=["vehicle_id", "time_us"], how="anti").sort("time_us")
        stored = stored.join_asof(spans, on="time_us", by="vehicle_id", check_sortedness=False)
        stored = stored.filter((pl.col("time_us") > pl.col("until_us")).fill_null(True)).drop("until_us")
    return stored.drop("time_us")


def _clock_shift_us(stored: pl.DataFrame, given: pl.DataFrame, is_same_clock: bool) -> int | None:
    """By how much the file's times have been corrected, told by the places that both versions have just once.

    None if the times are now read in another way, and the two versions cannot be compared.
    """
    then, now = (
        rows.select("vehicle_id", *PLACE, "time_us").unique(["vehicle_id", *PLACE], keep="none")
        for rows in (stored, given)
    )
    shifts = now.join(then, on=["vehicle_id", *PLACE]).select(pl.col("time_us") - pl.col("time_us_right")).to_series()
    shifts = shifts.filter(shifts.abs() < LONGEST_SHIFT_US)
    shift_us, count = shifts.value_counts(sort=True).row(0) if len(shifts) else (0, 0)
    # A few parked vehicles that report once an hour must not pass for a correction of the whole export.
    if count > max(len(stored if is_same_clock else shifts) / 2, 1):
        return int(shift_us)
    return 0 if is_same_clock else None


def _is_edited(stored: pl.DataFrame, repeated: pl.DataFrame, given: pl.DataFrame) -> bool:
    """Whether the file's day starts and ends as it did. A rolling export does not, since its window moves on."""
    first_us, last_us = stored["time_us"].min(), stored["time_us"].max()
    has_both_ends = (repeated["time_us"].min(), repeated["time_us"].max()) == (first_us, last_us)
    return has_both_ends and given["time_us"].max() == last_us


def _covered_spans(given: pl.DataFrame, is_edited: bool) -> pl.DataFrame:
    """For each row's vehicle and time, until when the file covers it.

    A rolling export may hold a tracker's backlog and its latest rows, and lack those between, which came earlier.
    So only an edited file covers a long gap: there, the rows were taken out on purpose.
    """
    step_us = (pl.col("time_us").shift(-1) - pl.col("time_us")).over("vehicle_id")
    rows = given.select("vehicle_id", "time_us").unique().sort("time_us").with_columns(step_us=step_us)
    period_us = pl.col("step_us").median().over("vehicle_id").clip(upper_bound=LONGEST_PERIOD_US)
    is_covered = pl.lit(is_edited) | (pl.col("step_us") <= COVERED_PERIODS * period_us)
    covered_us = pl.when(is_covered).then("step_us").fill_null(0)
    return rows.select("vehicle_id", "time_us", until_us=pl.col("time_us") + covered_us)
