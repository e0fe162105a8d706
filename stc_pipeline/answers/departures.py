"""A time of departure as a user writes it, and the speeds that hold from then on."""

import re
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np
import polars as pl

from stc_pipeline.answers.driving import PLAIN_SD, SpeedTable, log_sd
from stc_pipeline.core.clock import DAY_S, US
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.zones import zone
from stc_pipeline.project import Project
from stc_pipeline.store.grids import read_grid, stored_grid

SPEED_COLUMNS = ("speed_kmh", "speed_low_kmh", "speed_high_kmh")
EXAMPLES = 'Write it as "2024-05-16 08:00", or for a typical day as "weekday 08:00" or "weekend 08:00"'


@dataclass(frozen=True)
class Departure:
    day: date | str
    """A local day, or `weekday` or `weekend`."""
    second: float
    """Elapsed since its midnight."""


def parse_departure(when: datetime | str, project: Project) -> Departure:
    """A time without an offset is on the project's clock."""
    if isinstance(when, str):
        if typical := re.fullmatch(r"(weekday|weekend)\s+([01]?\d|2[0-3]):([0-5]\d)", when.strip().lower()):
            return Departure(typical[1], 3600 * int(typical[2]) + 60 * int(typical[3]))
        try:
            when = datetime.fromisoformat(re.sub(r" (\d:)", r" 0\1", when.strip()) if ":" in when else "")
        except ValueError:
            raise StcError(f"{when!r} is not a time of departure. {EXAMPLES}.") from None
    rules = zone(project.settings.timezone)
    instant = (when if when.tzinfo else when.replace(tzinfo=rules)).timestamp()
    local = datetime.fromtimestamp(instant, rules)
    if not when.tzinfo and local.replace(tzinfo=None) != when:
        raise StcError(f"the clocks skipped {when:%H:%M} on {when.date()}. Choose another time.")
    return Departure(local.date(), instant - project.grid(local.date()).start_us / US)


def speeds_between(
    project: Project, ids: pl.Series, day: date, first_s: float, last_s: float
) -> tuple[SpeedTable, Array]:
    """With the log standard deviation of each cell. It runs on into the next day if that is built."""
    today, ends_s, parts = stored_grid(project.store, project.grid(day)), [], []
    grids, tomorrow = [today], project.grid(day).shifted(1)
    if last_s * US >= tomorrow.start_us - today.start_us and project.store.read_record(
        "completed_speeds", tomorrow.day
    ):
        grids.append(stored_grid(project.store, tomorrow))
    for grid in grids:
        ends = (np.append(grid.starts_us()[1:], grid.end_us) - today.start_us) / US
        first, last = np.searchsorted(ends[:-1], [first_s, last_s], "right").tolist()
        parts.append(read_grid(project.store, grid, ids, SPEED_COLUMNS, range(first, last + 1)))
        ends_s.append(ends[first : last + 1])
    kmh, low, high = map(np.concatenate, zip(*parts, strict=True))
    return SpeedTable(np.concatenate(ends_s), np.ascontiguousarray(kmh)), log_sd(low, high)


def typical_hours(project: Project, ids: pl.Series, day_type: str) -> Array | None:
    """[hour, segment] from typical_speeds; None if that has no such day, or is of another network."""
    columns, store = ["segment_id", "day_type", "hour_of_day", "speed_kmh"], project.store
    if store.read_record("typical_speeds") is None:
        return None
    try:
        rows = store.read("typical_speeds", None, columns).filter(day_type=day_type)
    except pl.exceptions.ColumnNotFoundError:  # the user's own version of the model
        return None
    rows = rows.with_columns(pl.col("segment_id").cast(pl.Enum(ids), strict=False).to_physical()).drop_nulls()
    hours = np.full((24, len(ids)), np.nan, np.float32)
    hours[rows["hour_of_day"].to_numpy(), rows["segment_id"].to_numpy()] = rows["speed_kmh"].to_numpy()
    for hour in np.flatnonzero(np.isnan(hours).all(axis=1)):  # the clocks skipped it
        hours[hour] = hours[hour - 1]
    return None if np.isnan(hours).any() else hours


def typical_speeds(project: Project, ids: pl.Series, day_type: str) -> tuple[SpeedTable, Array]:
    """Two days of it, for a drive past midnight."""
    if (hours := typical_hours(project, ids, day_type)) is None:
        raise StcError(f"typical_speeds has no {day_type} on this network yet. Build one with `stc run`.")
    table = SpeedTable(np.arange(3600.0, 2 * DAY_S + 1, 3600), np.tile(hours, (2, 1)))
    return table, np.broadcast_to(PLAIN_SD, table.kmh.shape)
