"""The shapes in which speeds leave the project. `loading` fills them, and the pages and exports take nothing else."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import duckdb
import numpy as np
import polars as pl
from numpy.typing import NDArray

from stc_pipeline.answers.selection import Selection
from stc_pipeline.core.clock import DAY_S, US, DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.periods import Period
from stc_pipeline.core.zones import zone
from stc_pipeline.sql.models import REFS_SCHEMA, load_models
from stc_pipeline.store.catalog import OFFLINE
from stc_pipeline.store.live import TickFacts

# From the best evidence to the least. `pooled` stands in for the estimates when thin cells are withheld.
SOURCES = ("measured", "traversed", "pooled", "correlated", "history", "default")
MEASURED, TRAVERSED, POOLED, CORRELATED, HISTORY, DEFAULT = range(len(SOURCES))
# As in the SQL models: a standstill would make a mean travel time infinite.
SLOWEST_KMH = 1

Speeds = NDArray[np.float32]
Rows = NDArray[np.int64]


@dataclass(frozen=True)
class DayAxes:
    """The intervals of a day and the segments of the network."""

    grid: DayGrid
    segments: pl.DataFrame
    mean_of: Selection | None = None
    """The days and hours, if this is their mean and no real day."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.n_intervals, len(self.segments)

    def instant(self, interval: int) -> datetime:
        """The local start of an interval; one past the last gives the end of the day."""
        start_us = min(self.grid.start_us + interval * self.grid.interval_us, self.grid.end_us)
        return datetime.fromtimestamp(start_us // US, zone(self.grid.timezone))

    @cached_property
    def clock_s(self) -> Rows:
        return self.grid.clock_s()

    @cached_property
    def hour_starts_us(self) -> Rows:
        """For each interval, the start of its hour."""
        return self.grid.starts_us() - self.clock_s % 3600 * US

    def hours(self) -> list[Rows]:
        """The intervals of each hour."""
        return [np.flatnonzero(self.hour_starts_us == start) for start in np.unique(self.hour_starts_us)]


@dataclass(frozen=True)
class PublishedDay:
    """Arrays are [interval, segment]."""

    axes: DayAxes
    speeds: Speeds
    source: NDArray[np.uint8]
    band: tuple[Speeds, Speeds] | None
    measurements: pl.DataFrame
    """Columns interval, segment, speed_kmh, n_vehicles."""
    free_flow_kmh: Speeds
    min_vehicles: int


@dataclass(frozen=True)
class TypicalDay:
    day_type: str
    n_days: int
    kmh: Speeds
    """[hour, segment]"""


@dataclass(frozen=True)
class LiveView:
    """Arrays are [segment, interval]. The second interval is the one that has begun."""

    facts: TickFacts
    clock_s: Array
    kmh: Array
    source: Array
    band: tuple[Array, Array] | None
    typical_kmh: Array


def intervals_of(axes: DayAxes, period: Period | None) -> Rows:
    """Those that overlap the period. A single time that the clock shows twice means the first."""
    start, end = period or (0, DAY_S)
    rows = np.flatnonzero((axes.clock_s < end) & (axes.clock_s + axes.grid.interval_s > start))
    if not len(rows):
        raise StcError(f"the clocks skipped that time on {axes.grid.day}. Choose another.")
    return rows[:1] if end - start == 1 else rows


def mean_speed(speeds: Speeds) -> Speeds:
    """Over the first axis, by way of travel time. A single interval is left as it is."""
    if len(speeds) == 1:
        return np.asarray(speeds[0], np.float32)
    pace = np.mean(1 / np.maximum(speeds, SLOWEST_KMH), axis=0, dtype=np.float64)
    return np.asarray(1 / pace, np.float32)


def free_flow_of_day(axes: DayAxes, speeds: Speeds) -> Speeds:
    return free_flow_of_hours(axes.segments, np.array([mean_speed(speeds[rows]) for rows in axes.hours()]))


def free_flow_of_hours(segments: pl.DataFrame, kmh: Speeds) -> Speeds:
    """The shipped model free_flow_speeds on speeds as [hour, segment], for when its table is missing or withheld."""
    roads = segments.select("road_class", "speed_limit_kmh").with_row_index("segment_id")
    hours = pl.DataFrame({"segment_id": np.indices(kmh.shape)[1].ravel(), "speed_kmh": kmh.clip(SLOWEST_KMH).ravel()})
    hours = hours.with_columns(day=0, n_intervals=1, n_measured=1, n_traversed=0, n_default=0)
    with duckdb.connect(config=OFFLINE) as session:
        session.execute(f"create schema {REFS_SCHEMA}")
        for name, rows in {"road_segments": roads, "hourly_speeds": hours, "stg_days": hours.head(1)}.items():
            session.from_arrow(rows.to_arrow()).create(f"{REFS_SCHEMA}.{name}")
        found = session.sql(load_models().usable["free_flow_speeds"].sql).fetchnumpy()
    return np.asarray(found["free_flow_kmh"], np.float32)
