"""The [traces] table of stc.toml."""

import codecs
import re
from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from stc_pipeline.config.section import Section
from stc_pipeline.core.conditions import parse_condition, parse_expression
from stc_pipeline.core.errors import StcError

SpeedUnit = Literal["auto", "km/h", "mph", "m/s", "knots"]
NUMERIC_TIME_FORMATS = ("epoch_s", "epoch_ms", "epoch_us", "epoch_ns", "excel")
UNIT_SPELLINGS = {"kmh": "km/h", "kph": "km/h", "mps": "m/s", "ms": "m/s", "kn": "knots", "kt": "knots"}

# Opens the name of a kept column everywhere but in the stored tables, so that it cannot clash with one of ours.
KEPT = "kept:"
# The columns of the tables that kept columns join.
TAKEN_NAMES = {
    *("day", "vehicle_id", "recorded_at", "lon", "lat", "speed_kmh", "heading_deg", "speed_fault", "trip_ref"),
    *("segment_id", "offset_m", "error_m", "status", "step_m", "step_s", "previous_segment_id", "previous_offset_m"),
    *("entered_at", "left_at", "distance_m", "known_at", "live_time_s", "dwell_s", "is_traffic"),
    *("trace_file", "trace_digest", "route_ref", "journey_start", "is_at_stop", "fix_error_m"),
    *("tracker_unit", "tracker_clock_s", "tracker_faults"),
}
# Opens the name of a column that an expression computes.
COMPUTED = "= "
PERSONAL_NAMES = [
    *("*driver*", "*chauffeur*", "*employee*", "*badge*", "operator*name", "name", "first*name", "last*name"),
    *("full*name", "surname", "user*name", "*phone*", "*mail*", "*plate*", "*licen?e*", "*medallion*"),
]


class TraceSettings(Section):
    """Whatever is left unset or at "auto" is worked out for each file on its own."""

    paths: list[str] = Field(default=[], description="Trace files, folders or globs, here or at a URL such as s3://.")
    exclude: list[str] = Field(default=[], description='Files to pass over, such as ["*/test/*"].')
    where: str | None = Field(
        default=None, description="SQL condition on a file's columns; other rows are rejected as `filtered`."
    )
    expressions: dict[str, str] = Field(
        default={},
        description='SQL for any value of a record, such as { lat = "lat_e7 / 1e7", time = "polled - age" }.',
    )
    keep_columns: list[str] = Field(
        default=[], description='Columns to carry into the tables, as text, such as ["route_id", "status as hired"].'
    )
    personal_columns: list[str] = Field(
        default=PERSONAL_NAMES,
        description="Kept columns that name a person or a vehicle, for `stc forget`; * stands for any text.",
    )
    gtfs: str | None = Field(
        default=None, description="Static GTFS feed, or a folder of several. It tells dwell at stops from traffic."
    )
    retain_after_days: int | None = Field(
        default=None, ge=0, description="A day at least this old keeps its tables when its files are deleted."
    )

    vehicle_column: str | int | None = Field(
        default=None, description='Name or position (from 1) of the vehicle id; "" takes the id from the file name.'
    )
    time_column: str | int | None = Field(default=None, description="Name or position of the time.")
    date_column: str | int | None = Field(default=None, description="Name or position of a separate date.")
    lon_column: str | int | None = Field(default=None, description="Name or position of the longitude or easting.")
    lat_column: str | int | None = Field(default=None, description="Name or position of the latitude or northing.")
    speed_column: str | int | None = Field(default=None, description='Name or position of the speed; "" ignores it.')
    heading_column: str | int | None = Field(
        default=None, description='Name or position of the heading; "" ignores it.'
    )
    operator_column: str | int | None = Field(
        default=None, description='Name or position of the operator, which tells equal ids apart; "" ignores it.'
    )
    trip_column: str | int | None = Field(
        default=None, description='Name or position of the trip, between which vehicles lay over; "" ignores it.'
    )
    valid_column: str | int | None = Field(
        default=None, description='Name or position of a flag for having a fix; "" ignores it.'
    )
    accuracy_column: str | int | None = Field(
        default=None, description='Name or position of the accuracy in metres, or of the HDOP; "" ignores it.'
    )
    age_column: str | int | None = Field(
        default=None,
        description='Name or position of the seconds by which the fix is older than its time; "" ignores it.',
    )
    received_column: str | int | None = Field(
        default=None, description='Name or position of the time of receipt, which exposes wrong clocks; "" ignores it.'
    )
    columns: list[str] | None = Field(
        default=None, description='Column names for files without a header, such as ["lat", "lon", "-", "time"].'
    )
    vehicle_pattern: str | None = Field(
        default=None, description="Regular expression whose first group picks the vehicle id out of a file's path."
    )

    separator: str = Field(default="auto", description='Field separator of text files: a character, "tab" or "space".')
    encoding: str = Field(
        default="auto", description='Encoding of text files without a byte-order mark, such as "cp1251" or "gbk".'
    )
    time_format: str = Field(
        default="auto", description="epoch_s, epoch_ms, epoch_us, epoch_ns, excel, or a strftime pattern."
    )
    period_s: float | None = Field(
        default=None, gt=0, le=86_400, description="Seconds between the positions of a row that holds a whole trip."
    )
    date_order: Literal["auto", "dmy", "mdy", "ymd"] = Field(
        default="auto", description="How to read a date such as 01/02/2024: dmy, mdy or ymd."
    )
    timezone: str | None = Field(
        default=None, description="Time zone of times written without an offset, if it is not the project's."
    )
    speed_unit: SpeedUnit = Field(
        default="auto", description="km/h, mph, m/s or knots; auto compares each file's speeds with its positions."
    )
    speed_units: dict[str, SpeedUnit] = Field(
        default={}, description='Speed units by file pattern, such as {"2015-*" = "mph"}; the first match counts.'
    )
    crs: str = Field(default="EPSG:4326", description="Coordinate system: an EPSG code, gcj02 or bd09.")
    near: list[float] | None = Field(
        default=None,
        min_length=2,
        max_length=2,
        description="[longitude, latitude] of the area: tells unnamed columns apart, and exposes swapped ones.",
    )
    shift_m: list[float] | None = Field(
        default=None, min_length=2, max_length=2, description="Metres [east, north] to add to every position."
    )

    max_speed_kmh: float = Field(
        default=250, gt=0, description="A faster step between fixes is a jump; a faster reported speed is NULL."
    )
    max_line_bytes: int = Field(default=1_000_000, gt=0, description="Longest line of a text file.")
    max_unpacked_gb: float = Field(default=50, gt=0, description="Largest size of one packed file once unpacked.")
    max_span_days: int = Field(
        default=1830, gt=0, description="Rows outside the fullest stretch of this many days are rejected."
    )

    @property
    def kept(self) -> dict[str, str]:
        """By its name in the tables, each kept column's name in the files."""
        pairs = (entry.rpartition(" as ")[::2] for entry in self.keep_columns)
        return {name.strip(): (source or name).strip() for source, name in pairs}

    def given_column(self, role: str) -> str | int | None:
        """The column that a setting names for a value of the record, or the name of its computed one."""
        if role in self.expressions:
            return f"{COMPUTED}{role}: {self.expressions[role]}"
        return getattr(self, f"{role}_column", None)

    def columns_read_for(self, role: str) -> tuple[str, ...]:
        """The file's own columns that settings name for a value."""
        if role in self.expressions:
            return parse_expression(self.expressions[role]).columns
        return (given,) if isinstance(given := self.given_column(role), str) and given else ()

    @model_validator(mode="after")
    def _check_expressions(self) -> Self:
        roles = [name.removesuffix("_column") for name in type(self).model_fields if name.endswith("_column")]
        for role, text in self.expressions.items():
            if role not in roles:
                raise StcError(f"traces.expressions: {role!r} is no value of a record. Use one of {', '.join(roles)}.")
            if getattr(self, f"{role}_column") is not None:
                raise StcError(f"traces.expressions and traces.{role}_column both give the {role}. Remove one.")
            try:
                parse_expression(text)
            except ValueError as error:
                raise StcError(f"traces.expressions.{role} = {text!r}: {error}.") from None
        return self

    @field_validator("paths")
    @classmethod
    def _hold_no_secrets(cls, paths: list[str]) -> list[str]:
        # Not a ValueError, whose message would repeat the value.
        if any(re.match(r"\w[\w+.-]+://([^/]*:[^@]*@|.*\?.*=)", path) for path in paths):
            raise StcError("traces.paths: a URL holds a password or token. Give credentials in the environment.")
        return paths

    @field_validator("where")
    @classmethod
    def _check_condition(cls, text: str | None) -> str | None:
        return text if text and text.strip() and parse_condition(text) else None

    @field_validator("keep_columns")
    @classmethod
    def _check_kept_names(cls, entries: list[str]) -> list[str]:
        names = [entry.rpartition(" as ")[2].strip().lower() for entry in entries]
        for entry, name in zip(entries, names, strict=True):
            if not name or name in TAKEN_NAMES or names.count(name) > 1:
                source = entry.partition(" as ")[0]
                raise ValueError(f'the tables have a column {name!r} already; rename it, as in "{source} as my_{name}"')
        return entries

    @field_validator("speed_unit", mode="before")
    @classmethod
    def _spell_unit(cls, value: object) -> object:
        return UNIT_SPELLINGS.get(value.lower(), value.lower()) if isinstance(value, str) else value

    @field_validator("crs", mode="before")
    @classmethod
    def _spell_crs(cls, value: object) -> str:
        text = re.sub(r"[\s_-]", "", str(value)).lower()
        if text in ("gcj02", "bd09"):
            return text
        if code := re.fullmatch(r"(?:epsg:?)?(\d+)", text.replace("wgs84", "4326")):
            return f"EPSG:{code[1]}"
        raise ValueError('give an EPSG code such as "EPSG:25833", "gcj02" or "bd09"')

    @field_validator("separator")
    @classmethod
    def _check_separator(cls, value: str) -> str:
        if value in ("auto", "tab", "space") or (len(value) == 1 and value.isascii() and value not in '"\r\n\0'):
            return value
        raise ValueError('give one character, "tab" or "space"')

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, value: str) -> str:
        try:
            if value != "auto":
                "".encode(codecs.lookup(value).name)
        except LookupError:
            raise ValueError('give the name of a text encoding, such as "cp1252" or "gbk"') from None
        return value

    @field_validator("time_format")
    @classmethod
    def _check_time_format(cls, value: str) -> str:
        if value == "auto" or value in NUMERIC_TIME_FORMATS or "%" in value:
            return value
        raise ValueError(f'give {", ".join(NUMERIC_TIME_FORMATS)} or a pattern such as "%d/%m/%Y %H:%M:%S"')

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, value: str | None) -> str | None:
        try:
            if value is not None:
                ZoneInfo(value)
        except (KeyError, ValueError, OSError):
            raise ValueError('give a time zone such as "UTC" or "Europe/Berlin"') from None
        return value

    @field_validator("vehicle_pattern")
    @classmethod
    def _check_pattern(cls, value: str | None) -> str | None:
        try:
            if value is not None and not re.compile(value).groups:
                raise ValueError('put brackets round the id, as in "new_(.+)[.]txt"')
        except re.error as error:
            raise ValueError(f"not a regular expression: {error}") from None
        return value
