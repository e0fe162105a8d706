"""Whole vehicles' rows, cleaned and split into the accepted and the rejected ones."""

import numpy as np
import polars as pl

from stc_pipeline.config.traces import KEPT
from stc_pipeline.traces.cleaning.faults import tracker_faults
from stc_pipeline.traces.cleaning.motion import own_factors
from stc_pipeline.traces.cleaning.operators import by_operator
from stc_pipeline.traces.cleaning.records import judge_records
from stc_pipeline.traces.cleaning.speeds import FAULT_NAMES, FROZEN, UNSCALED, speed_faults
from stc_pipeline.traces.cleaning.stamps import spread_minutes
from stc_pipeline.traces.cleaning.track import track_of
from stc_pipeline.traces.inference.units import KMH_PER_UNIT
from stc_pipeline.traces.rows import HARMLESS, REASON_NAMES, Column, Rows, no_text

# A tracker's speeds are in a known unit if they come within this factor of it.
UNIT_TOLERANCE = 1.2
# GTFS-realtime's status by its name or its number, and SIRI's VehicleAtStop.
STOPPED_AT = r"(?i)^(stopped.?at|1(\.0)?|true)$"


def _own_units(rows: Rows, good: Column, files: pl.DataFrame) -> tuple[Column, Column]:
    """For each record, the km/h in one unit of speed: first by its file, then by its own tracker.

    The second is NaN if the tracker's speeds fit no unit.
    """
    of_file, is_forced, is_given = (files[name].to_numpy()[rows["source"][good]] for name in files.columns[2:])
    own = of_file.copy()
    if len(good) and not np.isnan(rows["speed"][good]).all():
        seen = of_file * own_factors(rows, good)[rows["vehicle"][good]]
        apart, known = np.flatnonzero(~np.isnan(seen) & ~is_forced), np.array([*KMH_PER_UNIT.values()])
        misfit = np.abs(np.log(seen[apart, None] / known))
        # A unit that the user has set is never replaced by another.
        fits = (misfit.min(axis=1) < np.log(UNIT_TOLERANCE)) & ~is_given[apart]
        own[apart] = np.where(fits, known[misfit.argmin(axis=1)], np.nan)
    return of_file, own


def clean(rows: Rows, files: pl.DataFrame, max_speed_kmh: float) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows of raw_traces and of rejected_records. The column `source` is a position in `files`."""
    rows = spread_minutes(by_operator(rows))
    order, reason = judge_records(rows, max_speed_kmh)
    good, bad = order[reason == 0], order[reason != 0]
    track, source = track_of(rows, good, max_speed_kmh), rows["source"][good]
    of_file, kmh_per_unit = _own_units(rows, good, files)
    speed, has_speed = track.speed, ~np.isnan(track.speed)
    speed *= kmh_per_unit / of_file
    fault = speed_faults(track)
    fault[has_speed & np.isnan(speed)] = UNSCALED
    fault[(fault == FROZEN) & files["is_forced"].to_numpy()[source]] = 0  # the user was warned, and has the last word
    speed[fault > 0] = np.nan
    error_m, clock_s = (rows[name][good] if name in rows.columns else 0 * source for name in ("error_m", "clock_s"))
    marked = {str(name): fault == number for number, name in enumerate(FAULT_NAMES) if name}
    marked |= {"other_unit": has_speed & (np.abs(kmh_per_unit - of_file) > 0), "wrong_clock": clock_s != 0}
    texts = {role: column.gather(good) for role, column in rows.texts.items()}
    trip, route, day, clock, status = (
        texts.get(role, no_text(len(good))) for role in ("trip", "route", "start_date", "start_time", "stop_status")
    )
    unit = np.select(
        [has_speed & (kmh_per_unit == each) for each in KMH_PER_UNIT.values()], range(len(KMH_PER_UNIT)), -1
    )
    accepted = [
        rows.ids.gather(track.vehicle).alias("vehicle_id"),
        pl.Series("recorded_at", track.time_us).cast(pl.Datetime("us", "UTC")),
        pl.Series("lon", track.lon),
        pl.Series("lat", track.lat),
        pl.Series("speed_kmh", speed, nan_to_null=True),
        pl.Series("heading_deg", rows["heading"][good], nan_to_null=True),
        FAULT_NAMES.gather(fault),
        trip.alias("trip_ref"),
        route.alias("route_ref"),
        _journey_starts(trip, day, clock),
        status.str.contains(STOPPED_AT).alias("is_at_stop"),
        pl.Series("fix_error_m", np.where(error_m > 0, error_m, np.nan).astype(np.float32), nan_to_null=True),
        pl.Series("tracker_unit", [*KMH_PER_UNIT, None]).gather(unit),
        pl.Series("tracker_clock_s", clock_s.astype(np.int32)),
        tracker_faults(rows["vehicle"][order], reason, marked),
        *(column.alias(name) for name, column in texts.items() if name.startswith(KEPT)),
        *files.select("trace_file", "trace_digest")[source],
    ]
    refused = [
        files["trace_file"].gather(rows["source"][bad]).alias("source_file"),
        pl.Series("row_number", rows["row"][bad]),
        REASON_NAMES.gather(reason[reason != 0]),
        pl.Series("is_harmless", np.isin(reason[reason != 0], HARMLESS)),
    ]
    return pl.DataFrame(accepted), pl.DataFrame(refused)


def _journey_starts(trip: pl.Series, day: pl.Series, clock: pl.Series) -> pl.Series:
    """The start date and time of each record's trip, which tell its journeys apart.

    One trip id runs every day, and many times a day where the timetable gives only a frequency.
    """
    start = pl.concat_str("day", "clock", separator=" ", ignore_nulls=True).replace("", None)
    named = pl.DataFrame({"trip": trip, "day": day, "clock": clock})
    return named.select(journey_start=pl.when(pl.col("trip").is_not_null()).then(start)).to_series()
