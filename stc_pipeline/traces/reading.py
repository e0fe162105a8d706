"""What was understood of one table in a source, and whether its faults show that to be wrong."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.clock import US
from stc_pipeline.core.errors import InputError
from stc_pipeline.traces.inference.columns import Roles, expression_hint, is_swapped, plain, unit_in_name
from stc_pipeline.traces.rows import Reason, Rows

ROUNDING_ROWS = 20_000
ROUNDED_NUMBER = re.compile(r"\d[.,]\d+[eE]\+\d\d")


@dataclass(eq=False)
class Reading:
    """What was understood of one table in a source, filled in while it is read."""

    name: str
    format: str
    names: list[str]
    has_header: bool
    roles: Roles
    vehicle: str | None  # the id, where it comes from the file's name
    timezone: str
    crs: str | None = None  # the file's own
    may_be_faulty: bool = False
    has_units: bool = False  # after each speed
    n_placed: int = 0  # rows with something for a position other than a code for having none
    n_timed: int = 0  # the same for the time
    date_order: str | None = None
    time_example: tuple[str, int] | None = None
    position_example: tuple[float, float] | None = None  # a typical one, as the file has it
    has_wall_times: bool = False
    is_time_of_poll: bool | None = None  # whether each fix's age is taken off it
    metres_per_accuracy: float | None = None
    clock_errors: dict[str, int] = field(default_factory=dict)  # seconds ahead, by vehicle
    n_rows: int = 0
    n_speeds: int = 0
    faults: Counter[int] = field(default_factory=Counter)
    examples: dict[int, tuple[int, str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def column(self, role: str) -> str:
        return self.names[self.roles[role]]

    @property
    def named_unit(self) -> str | None:
        if self.has_units:
            return "km/h"
        if "speed" not in self.roles:
            return None
        is_traccar = {"fixtime", "devicetime", "speed"} <= set(map(plain, self.names))
        return unit_in_name(self.column("speed")) or ("knots" if is_traccar else None)

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)


def check_for_rounding(rows: Rows, reading: Reading) -> None:
    """A spreadsheet saves what it shows: long numbers to six digits, and times to the minute."""
    if rounded := next(filter(ROUNDED_NUMBER.fullmatch, rows.ids.to_list()), None):
        cause = f"its vehicle ids were rounded as numbers, such as {rounded}, which merges vehicles"
        raise InputError(reading.name, cause, "Export it again with the ids as text")
    good = np.flatnonzero(rows["reason"] == 0)[:ROUNDING_ROWS]
    if len(good) >= 20 and np.gcd.reduce(rows["time_us"][good]) > 60 * US:  # whole minutes are spread out again
        fixes = rows.take(good).to_frame().unique(["vehicle", "time_us", "lon", "lat"])
        if fixes.n_unique(["vehicle", "time_us"]) < 0.8 * fixes.height:
            reading.warnings.append(
                "its times are rounded to more than a minute, so a vehicle is in several places at once, and all but "
                "one of those rows are rejected as duplicates. Export it again with the seconds"
            )


def check_faults(reading: Reading, settings: TraceSettings) -> None:
    """A fault in most rows is not bad data but a wrong reading of the file."""
    n_judged = reading.n_rows - reading.faults[Reason.FILTERED]
    if reading.may_be_faulty:
        if reading.faults[Reason.MALFORMED_ROW]:
            reading.warn("a poll is damaged or is no GTFS-realtime; it is rejected as one malformed row")
        return
    is_whole = reading.faults[Reason.MALFORMED_ROW] <= n_judged / 2
    if n_judged and is_whole and not (reading.n_placed and reading.n_timed):
        lacks = "time" if reading.n_placed else "position"
        reading.warn(f"none of its rows has a {lacks}, so all are rejected")
        return
    if reading.position_example and not reading.crs:
        x, y = reading.position_example
        is_mostly_out = reading.faults[Reason.POSITION_OUT_OF_RANGE] > n_judged / 2
        if is_swapped(x, y, settings) or (is_mostly_out and abs(x) <= 90 < abs(y) <= 180):
            cause = f"latitude and longitude are swapped: it has longitudes near {x:.3f} and latitudes near {y:.3f}"
            raise InputError(reading.name, cause, _swap_fix(reading))
    for why, count in reading.faults.items():
        if count <= n_judged / 2:
            continue
        row, example = reading.examples[why]
        if why == Reason.MALFORMED_ROW and count > 1:
            cause = f"most rows, such as row {row}, do not have its {len(reading.names)} columns"
            fix = "Check traces.separator; values that contain the separator, such as decimal commas, need quotes"
        elif why == Reason.BAD_TIME:
            cause = (
                f"most times in the column {reading.column('time')!r} cannot be read, such as {example} in row {row}"
            )
            fix = (
                'Set traces.time_format (such as "%d/%m/%Y %H:%M:%S", "epoch_s", or "excel" for a spreadsheet\'s day '
                f"numbers), traces.time_column or traces.date_column, or {expression_hint('time')}"
            )
        elif why == Reason.BAD_POSITION:
            cause = f"most positions are not decimal numbers, such as {example} in row {row}"
            fix = f"Check traces.lon_column and traces.lat_column, or {expression_hint('lat')}"
        elif why == Reason.POSITION_OUT_OF_RANGE and reading.faults.total() == reading.n_rows:
            # With some in range, the others are a device's code for having no fix, such as 181 and 91.
            cause = f"its positions are not in {settings.crs}, such as {example} in row {row}"
            fix = 'If they are projected, set traces.crs to their EPSG code, such as "EPSG:25833"'
            fix += f". If they are scaled, {expression_hint('lat')}"
        elif why in (Reason.MISSING_TIME, Reason.MISSING_VEHICLE) and count == reading.n_rows > 1:
            role = "time" if why == Reason.MISSING_TIME else "vehicle"
            cause = f"the column {reading.column(role)!r} is empty"
            fix = f"Set traces.{role}_column to another column, or leave the file out of traces.paths"
            fix = "Correct traces.expressions" if role in settings.expressions else fix
        else:
            continue
        raise InputError(reading.name, cause, fix)


def _swap_fix(reading: Reading) -> str:
    lon, lat = (reading.column(role) if reading.has_header else reading.roles[role] + 1 for role in ("lon", "lat"))
    return f"Set traces.lon_column to {lat!r} and traces.lat_column to {lon!r}"
