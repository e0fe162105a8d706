"""Local days and their intervals. Instants are microseconds since the epoch."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cached_property

import numpy as np
import numpy.typing as npt

from stc_pipeline.core.zones import zone

US = 1_000_000
DAY_S = 86_400


def midnight_us(day: date, timezone: str) -> int:
    return round(datetime.combine(day, time(), zone(timezone)).timestamp()) * US


def day_of(instant_us: int, timezone: str) -> date:
    return datetime.fromtimestamp(instant_us // US, zone(timezone)).date()


@dataclass(frozen=True)
class DayGrid:
    """A local day cut into intervals of elapsed seconds from midnight. The last one ends at the next midnight."""

    day: date
    timezone: str
    interval_s: int

    @cached_property
    def start_us(self) -> int:
        return midnight_us(self.day, self.timezone)

    @cached_property
    def end_us(self) -> int:
        return midnight_us(self.day + timedelta(days=1), self.timezone)

    @property
    def interval_us(self) -> int:
        return self.interval_s * US

    @property
    def n_intervals(self) -> int:
        return -((self.start_us - self.end_us) // self.interval_us)

    def starts_us(self) -> npt.NDArray[np.int64]:
        return np.arange(self.start_us, self.end_us, self.interval_us, dtype=np.int64)

    def index(self, instants_us: npt.NDArray[np.int64]) -> npt.NDArray[np.int64]:
        return (instants_us - self.start_us) // self.interval_us

    def clock_s(self) -> npt.NDArray[np.int64]:
        """Where each interval starts on the local clock."""
        rules = zone(self.timezone)
        local = (datetime.fromtimestamp(start // US, rules) for start in self.starts_us().tolist())
        return np.array([t.hour * 3600 + t.minute * 60 + t.second for t in local])

    def clock_slots(self) -> npt.NDArray[np.int64]:
        """For each interval, the interval of a 24-hour day that shows the same time on the clock."""
        return self.clock_s() // self.interval_s

    def shifted(self, days: int) -> "DayGrid":
        return DayGrid(self.day + timedelta(days=days), self.timezone, self.interval_s)


@dataclass(frozen=True)
class Span(DayGrid):
    """Some whole intervals around a time of the day `day`. They may cross midnight."""

    first_us: int
    count: int

    @cached_property
    def start_us(self) -> int:
        return self.first_us

    @cached_property
    def end_us(self) -> int:
        return self.first_us + self.count * self.interval_us
