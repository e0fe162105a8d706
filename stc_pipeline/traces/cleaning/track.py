"""Records in order of vehicle and time, and the distances and runs by which they are judged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US
from stc_pipeline.core.units import METRES_PER_DEGREE
from stc_pipeline.traces.rows import Column, Rows

# A standing receiver's fixes stay within this of each other.
JITTER_M = 30.0


@dataclass(frozen=True)
class Track:
    vehicle: Column
    time_us: Column
    lon: Column
    lat: Column
    speed: Column
    doubt: Column
    max_speed_kmh: float

    def take(self, rows: Column) -> "Track":
        columns = (self.vehicle, self.time_us, self.lon, self.lat, self.speed, self.doubt)
        return Track(*(column[rows] for column in columns), self.max_speed_kmh)  # type: ignore[call-arg,arg-type]

    def metres(self, start: Column | slice, end: Column | slice) -> Column:
        east = (self.lon[end] - self.lon[start]) * np.cos(np.radians(self.lat[start], dtype=np.float32))
        return np.asarray(METRES_PER_DEGREE * np.sqrt(east**2 + (self.lat[end] - self.lat[start]) ** 2))

    def seconds(self, start: Column | slice, end: Column | slice) -> Column:
        return np.asarray((self.time_us[end] - self.time_us[start]) / US)

    @cached_property
    def steps(self) -> tuple[Column, Column]:
        """Metres and seconds from the record before; NaN at a vehicle's first."""
        before, after = slice(-1), slice(1, None)
        metres, seconds = np.r_[np.nan, self.metres(before, after)], np.r_[np.nan, self.seconds(before, after)]
        is_first = ~same_as_before(self.vehicle)
        metres[is_first] = seconds[is_first] = np.nan
        return metres, seconds

    def tally(self, chosen: Column | slice) -> Column:
        """By vehicle, how many of the rows `chosen` (as numbers or a mask) are its."""
        return np.bincount(self.vehicle[chosen], minlength=int(self.vehicle[-1]) + 1)

    def quantile(self, values: Column, chosen: Column, share: float) -> Column:
        """By vehicle, of the values of the chosen rows; NaN without any."""
        rows = pl.DataFrame({"vehicle": self.vehicle[chosen], "value": values[chosen]}).set_sorted("vehicle")
        found = rows.group_by("vehicle").agg(pl.col("value").quantile(share, "nearest"))
        result = np.full(int(self.vehicle[-1]) + 1, np.nan)
        result[found["vehicle"].to_numpy()] = found["value"].to_numpy()
        return result


def track_of(rows: Rows, order: Column, max_speed_kmh: float = np.inf) -> Track:
    vehicle, time_us, lon, lat, speed = (rows[name][order] for name in ("vehicle", "time_us", "lon", "lat", "speed"))
    doubt = rows["doubt"][order] if "doubt" in rows.columns else np.zeros(len(order), np.uint8)
    return Track(vehicle, time_us, lon, lat, speed, doubt, max_speed_kmh)


def same_as_before(*columns: Column) -> Column:
    return np.append(False, np.logical_and.reduce([column[1:] == column[:-1] for column in columns]))[: len(columns[0])]


def following(values: Column) -> Column:
    return np.concatenate([values[1:], np.array([np.nan], values.dtype)])


def runs_of(is_in: Column) -> tuple[Column, Column]:
    """The first and last rows of each run of true values."""
    edges = np.flatnonzero(np.diff(is_in, prepend=False, append=False))
    return edges[::2], edges[1::2] - 1
