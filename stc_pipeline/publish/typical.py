"""A usual day's hourly speeds, as they may leave the project."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from stc_pipeline.answers.departures import typical_hours
from stc_pipeline.project import Project
from stc_pipeline.publish.day import SLOWEST_KMH, Speeds
from stc_pipeline.publish.loading import load_day, read_model

# With publish.min_vehicles the usual day is the mean of this many days as they would be published, at most.
MOST_POOLED_DAYS = 7


@dataclass(frozen=True)
class TypicalDay:
    day_type: str
    n_days: int
    kmh: Speeds
    """[hour, segment]"""


def load_typical(project: Project, ids: pl.Series, day_type: str, without: date | None = None) -> TypicalDay | None:
    """None if no such day is among those that the marts cover. `without` is the day that is to be judged against it."""
    driven, calendar = read_model(project.store, "stg_days", ["day"]), project.settings.calendar
    alike = [day for day in ([] if driven is None else driven["day"].sort()) if calendar.day_type(day) == day_type]
    days = [day for day in alike if day != without]
    if project.settings.publish.min_vehicles == 1:
        hours = typical_hours(project, ids, day_type, without if without in alike else None) if days else None
        return None if hours is None else TypicalDay(day_type, len(days), hours)
    if not (days := [day for day in days if project.store.read_record("traversals", day)][-MOST_POOLED_DAYS:]):
        return None
    paces, counts = np.zeros((24, len(ids))), np.zeros((24, 1))
    for day in days:
        published = load_day(project, day)
        for hour, speeds in zip(published.axes.clock_s // 3600, published.speeds, strict=True):
            paces[hour] += 1 / np.maximum(speeds, SLOWEST_KMH)
            counts[hour] += 1
    for hour in np.flatnonzero(counts == 0):  # the clocks skipped it
        paces[hour], counts[hour] = paces[hour - 1], counts[hour - 1]
    return TypicalDay(day_type, len(days), (counts / paces).astype(np.float32))
