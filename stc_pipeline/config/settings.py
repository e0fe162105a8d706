"""Everything that stc.toml can say."""

import re
from datetime import date
from difflib import get_close_matches
from typing import Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import Field, field_validator, model_validator

from stc_pipeline.config.calendar import CalendarSettings, PeriodSettings, ZoneSettings
from stc_pipeline.config.fleets import Fleet, FleetSettings, Selection, resolve_fleets
from stc_pipeline.config.live import Feed, LiveSettings
from stc_pipeline.config.matching import MatchingSettings
from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.config.section import Section
from stc_pipeline.config.traces import TraceSettings


class MeasureSettings(Selection):
    max_pace_ratio: float = Field(
        default=1.8,
        ge=0,
        description="A vehicle steadily this many times slower or faster than the fleet is set aside; 0 keeps all.",
    )

    @field_validator("max_pace_ratio")
    @classmethod
    def _is_a_factor(cls, ratio: float) -> float:
        if 0 < ratio <= 1:
            raise ValueError("give a factor above 1, or 0")
        return ratio


class CompletionSettings(Section):
    window: int = Field(default=12, ge=3, le=288, description="w: intervals in a lag or correlation window.")
    min_records: int = Field(default=2, ge=1, description="N_thr: records that make a cell covered.")
    min_neighbours: int = Field(
        default=4, ge=1, description="N_min: upstream speeds that make a vacancy calculable (`stc`)."
    )
    max_upstream_distance: float = Field(
        default=2000, gt=0, le=20_000, description="d_A: largest metres times intersections between a pair."
    )
    history_days: int = Field(default=14, ge=0, le=56, description="Earlier days that a day learns from.")
    look_ahead: bool = Field(default=True, description="Whether `stc_plus` may use later intervals of the same day.")


class ScheduleSettings(Section):
    delay_minutes: int = Field(
        default=120, ge=0, lt=1440, description="Time on the clock, from 00:00, to build yesterday."
    )
    sensor_interval_s: int = Field(default=60, ge=1, description="How often the sensor looks at the trace files.")
    settle_s: float = Field(
        default=60, ge=0, description="The sensor waits until a file has not changed for this long."
    )
    first_day: date | None = Field(default=None, description="Earliest day to build; by default the first with traces.")
    last_day: date | None = Field(
        default=None, description="Latest day to build; set it for an archive that will not grow."
    )


class CheckSettings(Section):
    min_records: int = Field(default=1, ge=0, description="Fewest accepted records in a day.")
    min_share_of_usual_records: float = Field(
        default=0.2, ge=0, le=1, description="Fewest records, as a share of the median of the seven days before."
    )
    max_rejected_share: float = Field(default=0.25, ge=0, le=1, description="Largest share of rows rejected.")
    min_matched_share: float = Field(default=0.7, ge=0, le=1, description="Smallest share of records matched.")
    min_covered_share: float = Field(default=0.001, ge=0, le=1, description="Smallest share of cells covered.")
    max_speed_kmh: float = Field(default=200, gt=0, description="Highest plausible speed of a cell.")
    min_median_speed_kmh: float = Field(default=5, ge=0, description="Lowest plausible median of a day's speeds.")


class ExecutionSettings(Section):
    threads: int = Field(default=0, ge=0, description="Threads of one step; 0 for one a core.")
    concurrent_runs: int = Field(
        default=0,
        ge=0,
        description="Days that are built side by side, each in a process; 0 to suit cores and memory.",
    )
    chunk_rows: int = Field(default=500_000, ge=1, description="Records held in memory at a time by each thread.")
    max_cells_per_day: int = Field(default=200_000_000, ge=1, description="Largest segments times intervals.")
    dask_scheduler: str | None = Field(default=None, description="Address of a Dask scheduler to run steps on.")


class PublishSettings(Section):
    min_vehicles: int = Field(
        default=1, ge=1, description="Reports, exports and `stc publish` withhold measurements of fewer vehicles."
    )
    units: Literal["metric", "miles"] = Field(
        default="metric", description='"miles" for pages and printed tables. Stored tables, CSV and JSON stay metric.'
    )
    on_time_early_s: int = Field(default=60, ge=0, description="A bus that is at most this early is on time.")
    on_time_late_s: int = Field(default=300, ge=0, description="A bus that is at most this late is on time.")

    @property
    def is_in_miles(self) -> bool:
        return self.units == "miles"


class Settings(Section):
    timezone: str = Field(
        default="UTC", description="IANA time zone of the days, and of times written without an offset."
    )
    interval_s: int = Field(default=80, ge=10, le=3600, description="T: length of an interval.")
    method: Literal["stc_plus", "stc"] = Field(default="stc_plus", description="`stc_plus`, or `stc` as published.")
    network: NetworkSettings
    traces: TraceSettings = TraceSettings()
    matching: MatchingSettings = MatchingSettings()
    measure: MeasureSettings = MeasureSettings()
    completion: CompletionSettings = CompletionSettings()
    schedule: ScheduleSettings = ScheduleSettings()
    live: LiveSettings = LiveSettings()
    checks: CheckSettings = CheckSettings()
    execution: ExecutionSettings = ExecutionSettings()
    publish: PublishSettings = PublishSettings()
    calendar: CalendarSettings = CalendarSettings()
    zones: ZoneSettings = ZoneSettings()
    periods: dict[str, PeriodSettings] = Field(
        default_factory=dict,
        description='Each a name for --period: am_peak = { weekdays = "tue-thu", hours = "07:00-09:00" }',
    )
    corridors: dict[str, tuple[tuple[float, float], ...]] = Field(
        default_factory=dict,
        description="Each a name and two or more points in the direction of travel: market = [[lon, lat], [lon, lat]]",
    )

    fleets: dict[str, FleetSettings] = Field(
        default_factory=dict,
        description='Each a name, and any keys of [traces], `feeds` or `measure.where`: vans = { paths = ["vans"] }',
    )

    @property
    def all_fleets(self) -> list[Fleet]:
        """At least one. The first says whose speed is wanted."""
        return resolve_fleets(Fleet(None, self.traces, self.live.feeds, self.measure.where), self.fleets)

    @property
    def all_feeds(self) -> list[Feed]:
        return [feed for fleet in self.all_fleets for feed in fleet.feeds]

    @property
    def kept(self) -> list[str]:
        """The columns that any fleet keeps."""
        return list(dict.fromkeys(name for fleet in self.all_fleets for name in fleet.traces.kept))

    @property
    def has_conditions(self) -> bool:
        return any(fleet.where for fleet in self.all_fleets)

    @property
    def gtfs(self) -> str | None:
        return next((fleet.traces.gtfs for fleet in self.all_fleets if fleet.traces.gtfs), None)

    @property
    def retain_after_days(self) -> int | None:
        """A day's records are kept together, so the fleet that asks for that soonest decides."""
        asked = (fleet.traces.retain_after_days for fleet in self.all_fleets)
        return min((days for days in asked if days is not None), default=None)

    @property
    def is_live(self) -> bool:
        """Whether stc.toml has a [live] section, or a feed."""
        return "live" in self.model_fields_set or bool(self.all_feeds)

    @field_validator("corridors", mode="before")
    @classmethod
    def _are_points(cls, corridors: object) -> object:
        for name, points in corridors.items() if isinstance(corridors, dict) else ():
            pairs = points if isinstance(points, list | tuple) else ()
            if len(pairs) < 2 or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
                raise ValueError(f"{name!r} must be two or more points, as in [[lon, lat], [lon, lat]]")
        return corridors

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            zones = {zone.lower(): zone for zone in available_timezones()}
            spelt = name.lower().replace(" ", "_")
            close = [zone for zone in sorted(zones) if spelt in (zone, zone.rpartition("/")[2])]
            close = close or get_close_matches(spelt, zones, n=1, cutoff=0.9)
            example = zones[close[0]] if close else "America/Los_Angeles"
            raise ValueError(f"not a time zone; use an IANA name such as {example}") from None
        return name

    @model_validator(mode="after")
    def _measure_reads_kept_columns(self) -> Self:
        fleets = self.all_fleets
        if self.measure.where and not any(fleet.where for fleet in fleets):
            fleets = [fleets[0]._replace(where=self.measure.where)]
        for fleet in fleets:
            for name in fleet.unkept_columns():
                section = f"fleets.{fleet.name}" if fleet.name else "traces"
                raise ValueError(
                    f"measure.where reads {name!r}, which is not among {section}.keep_columns; add it there"
                )
        return self

    @model_validator(mode="after")
    def _fleets_differ(self) -> Self:
        fleets = self.all_fleets
        for name in self.fleets:
            if not re.fullmatch(r"[A-Za-z][\w-]*", name, re.ASCII):
                raise ValueError(f"{name!r} cannot name a fleet; start with a letter, and use letters, digits, _ and -")
        for fleet in fleets:
            if fleet.name and not (fleet.traces.paths or fleet.feeds):
                raise ValueError(f"fleets.{fleet.name} has no records; give it paths or feeds")
        if len({feed.label for feed in self.all_feeds}) < len(self.all_feeds):
            raise ValueError('two fleets have feeds that would share a folder; give each a name, as in name = "north"')
        if len({fleet.traces.gtfs for fleet in fleets} - {None, ""}) > 1:
            raise ValueError("fleets name different static feeds in gtfs, but a project has one; merge them")
        return self

    @model_validator(mode="after")
    def _days_in_order(self) -> Self:
        first, last = self.schedule.first_day, self.schedule.last_day
        if first and last and first > last:
            raise ValueError("schedule.first_day is after schedule.last_day")
        return self
