"""A batch of a file's columns, of any type and spelling, as uniform rows."""

import numpy as np
import polars as pl

from stc_pipeline.config.traces import KEPT, TraceSettings
from stc_pipeline.core.clock import US
from stc_pipeline.core.conditions import parse_condition
from stc_pipeline.traces.formats.expressions import ASKED
from stc_pipeline.traces.formats.table import FEED, MALFORMED, OUTDATED
from stc_pipeline.traces.inference import clocks, values
from stc_pipeline.traces.inference.columns import plain
from stc_pipeline.traces.inference.coordinates import to_wgs84
from stc_pipeline.traces.inference.times import parse_times, time_column
from stc_pipeline.traces.inference.zones import to_instants
from stc_pipeline.traces.reading import Reading
from stc_pipeline.traces.rows import CERTAIN, NO_TIME, OFFSET, Column, Reason, Rows

# Devices without a fix send a code such as 999 or 181, or the largest number that they can.
LARGEST_CODE, OVERFLOW = 10_000, 2e7
# A fix that claims no better than this comes from a mast or a wireless network. An HDOP of 1 is about 5 m.
WORST_ACCURACY_M, METRES_PER_DOP = 100.0, 5.0
# The best 5% of a file's fixes should be better than these values. If they are not, the column is in another unit.
BEST_ACCURACY_M, BEST_DOP = 50.0, 4.0
DOUBTING = ("valid", "status", "satellites", "estimated")
LABELS = ("trip", "route", "operator", "start_date", "start_time", "stop_status", FEED)


def normalise(
    batch: pl.DataFrame, reading: Reading, settings: TraceSettings, is_workbook: bool, rows_before: int
) -> tuple[Rows, values.Ints]:
    """The rows, and the later of the two instants that each time can mean."""
    size = batch.height
    row = np.arange(size) + rows_before + reading.n_rows + 1
    reason = np.zeros(size, dtype=np.uint8)
    reading.n_rows += size

    def refuse(where: values.Flags, why: Reason, *shown: pl.Series) -> None:
        if where.any() and len(hit := np.flatnonzero(where & (reason == 0))):
            reason[hit] = why
            reading.faults[why] += len(hit)
            example = ", ".join(repr(str(column[int(hit[0])])[:40]) for column in shown)
            reading.examples.setdefault(why, (int(row[hit[0]]), example))

    if MALFORMED in batch.columns:
        refuse(batch[MALFORMED].to_numpy(), Reason.MALFORMED_ROW)
    if settings.where:
        refuse(
            ~parse_condition(settings.where).holds(batch.select(pl.selectors.starts_with(ASKED))).to_numpy(),
            Reason.FILTERED,
        )
    if OUTDATED in batch.columns:
        refuse(batch[OUTDATED].to_numpy(), Reason.STALE_POSITION)

    spelled = time_column(batch)
    times, is_wall = parse_times(spelled, settings.time_format, reading.date_order, is_workbook=is_workbook)
    refuse(values.is_missing(spelled, times == NO_TIME), Reason.MISSING_TIME)
    refuse(times == NO_TIME, Reason.BAD_TIME, spelled)
    if not reading.n_timed:
        is_zero = spelled.cast(pl.String).str.contains(r"^[0 T:./Z-]+$").fill_null(False)
        reading.n_timed = size - int(is_zero.sum())
    later = times
    if is_wall.any():
        reading.has_wall_times = True
        later = times.copy()
        times[is_wall], later[is_wall] = to_instants(times[is_wall], reading.timezone)
        refuse(later < times, Reason.NONEXISTENT_TIME, spelled)
    if reading.time_example is None and len(good := np.flatnonzero(reason == 0)):
        reading.time_example = (str(spelled[int(good[0])]), int(times[good[0]]))

    if reading.vehicle is None:
        ids, vehicle = values.ids(batch["vehicle"])
    else:
        ids, vehicle = pl.Series([reading.vehicle]), np.zeros(size, dtype=np.int32)
    if ids[0] == "":
        refuse(vehicle == 0, Reason.MISSING_VEHICLE)

    told: dict[str, Column] = {}
    if OFFSET in batch.columns:
        offset_us = np.where(times == NO_TIME, 0, batch[OFFSET].to_numpy())
        times, later = times + offset_us, later + offset_us
    if "age" in batch.columns:
        age_us = _ages(batch, reading, settings, times)
        times, later = times - age_us, later - age_us
    if "received" in batch.columns:
        told["clock_s"] = _clock_errors(batch, reading, ids, vehicle, times)
        times, later = (each - told["clock_s"].astype(np.int64) * US for each in (times, later))

    x, y = _position(batch)
    no_x, no_y = np.isnan(x), np.isnan(y)
    is_missing = values.is_missing(batch["lon"], no_x) | values.is_missing(batch["lat"], no_y)
    refuse(is_missing, Reason.MISSING_POSITION)
    refuse(no_x | no_y, Reason.BAD_POSITION, batch["lon"], batch["lat"])
    refuse((x == 0) & (y == 0), Reason.ZERO_POSITION)
    if reading.position_example is None and len(good := np.flatnonzero(reason == 0)):
        reading.position_example = (float(np.median(x[good])), float(np.median(y[good])))
    lon, lat = to_wgs84(x, y, settings.model_copy(update={"crs": reading.crs}) if reading.crs else settings)
    is_out = ~((np.abs(lon) <= 180) & (np.abs(lat) <= 90))
    refuse(is_out, Reason.POSITION_OUT_OF_RANGE, batch["lon"], batch["lat"])
    if not reading.n_placed:
        is_given = ~is_missing & ((x != 0) | (y != 0))
        reading.n_placed = int((is_given & ~(is_out & _are_codes(x[is_given & is_out], y[is_given & is_out]))).sum())

    if "accuracy" in batch.columns:
        told["error_m"] = _errors_m(batch, reading, settings)
        refuse(told["error_m"] > WORST_ACCURACY_M, Reason.INACCURATE)
    if doubts := [_doubts(batch, role, reading, settings) for role in DOUBTING if role in batch]:
        told["doubt"] = np.maximum.reduce(doubts)

    speed, heading = _optional(batch, "speed", 1e6, reading), _optional(batch, "heading", 360, reading)
    heading[heading == 360] = 0
    reading.n_speeds += int(np.count_nonzero(~np.isnan(speed)))
    if reason.any():  # a refused position is never used, and would keep the others from being stored compactly
        lon, lat = np.where(reason == 0, lon, 0), np.where(reason == 0, lat, 0)
    fixes: dict[str, Column] = {
        "vehicle": vehicle,
        "time_us": times,
        "lon": lon,
        "lat": lat,
        "speed": speed,
        "heading": heading,
        "row": row,
        "reason": reason,
        **told,
    }
    labelled = [role for role in batch.columns if role in LABELS or role.startswith(KEPT)]
    return Rows(ids, fixes, {role: values.labels(batch[role]) for role in labelled}), later


def _ages(batch: pl.DataFrame, reading: Reading, settings: TraceSettings, times: values.Ints) -> values.Ints:
    age_us, is_timed = clocks.ages_us(batch["age"], reading.column("age")), times != NO_TIME
    if reading.is_time_of_poll is None:
        is_found = clocks.is_time_of_poll(reading.column("time"), times[is_timed], age_us[is_timed])
        reading.is_time_of_poll = is_found or settings.given_column("age") is not None
    return np.where(is_timed & reading.is_time_of_poll, age_us, 0)


def _clock_errors(batch: pl.DataFrame, reading: Reading, ids: pl.Series, vehicle: Column, times: values.Ints) -> Column:
    """By row: the seconds by which its tracker's clock is ahead."""
    received, is_wall = parse_times(batch["received"], "auto", reading.date_order)
    received[is_wall] = to_instants(received[is_wall], reading.timezone)[0] if is_wall.any() else 0
    is_timed = times != NO_TIME
    early_s = np.where(is_timed & (received != NO_TIME), (times.astype(float) - received) / US, np.nan)
    is_relative = reading.has_wall_times or bool(is_wall.any())
    found = clocks.clock_errors(vehicle, times, early_s, is_relative=is_relative)
    reading.clock_errors |= {ids[number]: seconds for number, seconds in found.items()}
    if found:
        reading.warn(
            f"by the column {reading.column('received')!r}, some trackers' clocks are whole hours off, and their times "
            'were corrected. `vehicle_days` names them. If that column is wrong, set traces.received_column = ""'
        )
    ahead_s = np.array([reading.clock_errors.get(name, 0) for name in ids], np.int32)[vehicle]
    # A clock may be put right in the course of a file.
    is_right = np.abs(early_s) <= clocks.ON_TIME_S
    return np.where(is_timed & (is_relative | ~is_right), ahead_s, 0)


def _errors_m(batch: pl.DataFrame, reading: Reading, settings: TraceSettings) -> Column:
    """Each fix's accuracy in metres; 0 if it gives none."""
    claimed, name = values.amounts(batch["accuracy"]), reading.column("accuracy")
    is_given = (claimed > 0) & np.isfinite(claimed)
    if reading.metres_per_accuracy is None and is_given.any():
        best = np.quantile(claimed[is_given], 0.05)
        if "dop" in plain(name):  # many trackers send it in tenths
            reading.metres_per_accuracy = METRES_PER_DOP / (1 if best < BEST_DOP or (claimed % 1 > 0).any() else 10)
        else:
            reading.metres_per_accuracy = float(best <= BEST_ACCURACY_M or bool(settings.given_column("accuracy")))
    if reading.metres_per_accuracy == 0:
        reading.warn(
            f"the column {name!r} seems not to be in metres, and is ignored. If it is, set traces.accuracy_column"
        )
    return np.where(is_given, claimed.clip(max=1e9) * (reading.metres_per_accuracy or 0), 0).astype(np.float32)


def _doubts(batch: pl.DataFrame, role: str, reading: Reading, settings: TraceSettings) -> Column:
    """How strongly each row's flag says that it had no fix, as values of the column `doubt`.

    An extrapolated position moves like a real one, so only the flag can reveal it. But some feeds never set the flag.
    """
    doubt = values.doubts(batch[role], role)
    is_of_source = plain(reading.column(role)).endswith("monitored") and not doubt.all()
    is_believed = role == "valid" and (is_of_source or settings.given_column("valid") is not None)
    return np.where(doubt > 0, CERTAIN, 0).astype(np.uint8) if is_believed else doubt


def _position(batch: pl.DataFrame) -> tuple[values.Floats, values.Floats]:
    x, y = (values.numbers(batch[role], has_hemisphere=True) for role in ("lon", "lat"))
    if "east" in batch.columns and "north" in batch.columns:
        is_in_minutes = (np.abs(x) > 180) | (np.abs(y) > 90)
        if is_in_minutes.sum() > np.count_nonzero(np.nan_to_num(y)) / 2:
            x, y = values.from_minutes(x), values.from_minutes(y)
    x = values.with_hemisphere(x, batch["east"]) if "east" in batch.columns else x
    return x, values.with_hemisphere(y, batch["north"]) if "north" in batch.columns else y


def _are_codes(x: values.Floats, y: values.Floats) -> bool:
    """Whether positions that are out of range are a code for having no fix, and not metres or swapped degrees."""
    size = np.maximum(np.abs(x), np.abs(y))
    is_code = ((size < LARGEST_CODE) | (size > OVERFLOW)) & ((np.abs(x) >= 90) | (x == y) | (x == 0))
    return len(np.unique(x + 1j * y)) <= 2 and bool(is_code.all())


def _optional(batch: pl.DataFrame, role: str, largest: float, reading: Reading) -> np.ndarray:
    """A speed or heading. Values that cannot be one, such as -1, are a device's way to say that it has none."""
    if role not in batch.columns:
        return np.full(batch.height, np.nan, dtype=np.float32)
    found = values.speeds_with_units(batch[role]) if role == "speed" else None
    reading.has_units |= found is not None
    found = values.numbers(batch[role]) if found is None else found
    unread = np.isnan(found)
    if unread.mean() > 0.5 and (unread & ~values.is_missing(batch[role], unread)).mean() > 0.5:
        reading.warn(f"the column {reading.column(role)!r} does not hold plain numbers, so its {role}s are ignored")
    return np.where((found >= 0) & (found <= largest), found, np.nan).astype(np.float32)
