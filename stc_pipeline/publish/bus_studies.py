"""Buses by route and by leg, over any days and hours. The sums are the SQL in answers/queries/."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import duckdb
import polars as pl
import pyarrow.parquet as pq

from stc_pipeline.answers.selection import Selection
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.units import spelt_speed
from stc_pipeline.project import Project
from stc_pipeline.publish.studies import Question, Study, query_text, with_steps
from stc_pipeline.store.catalog import connect, require_whole_tables

TABLES = ["stop_calls", "stop_legs"]
SIGNALS = "A wait at a signal beside a stop is counted as dwell. Holding is an early bus's wait for its time."


@dataclass(frozen=True)
class BusQuestion(Question):
    method: str = ""
    """What a reader must know to read its figures."""

    @property
    def tables(self) -> list[str]:
        return TABLES

    def notes(self, rows: pl.DataFrame) -> list[str]:
        slow = " or none is slower than that," if self.target_kmh else ""
        note = f"too few buses were seen on trips of the static feed,{slow} so there are no rows."
        return [note] if rows.is_empty() else []

    def sql(self, with_paces: bool = True) -> str:
        steps = ["calls"] if self.by == "route" else ["calls", "drives"]
        texts = {name: query_text(name, self.project, self.selection) for name in steps}
        return with_steps(texts | {"answer": self.body}, "select * from answer")


def bus_summary(project: Project, selection: Selection, by: str, hourly: bool) -> BusQuestion:
    early_s, late_s = project.settings.publish.on_time_early_s, project.settings.publish.on_time_late_s
    text = query_text(f"{by}s", project, selection, hourly=hourly, early_s=early_s, late_s=late_s)
    if not hourly:
        text = f"select * exclude (hour_of_day) from (\n{text}\n)"
    window = f"On time is from {early_s} s early to {late_s} s late, at timing points. " if by == "route" else ""
    return BusQuestion(project, selection, text, by=by, method=window + SIGNALS)


def leg_ranking(project: Project, selection: Selection, top: int, min_passes: int, target_kmh: float) -> BusQuestion:
    text = query_text("slow_legs", project, selection, top=top, min_passes=min_passes, target_kmh=target_kmh)
    target = spelt_speed(target_kmh, project.settings.publish.is_in_miles)
    method = f"Bus-hours are the running time lost against {target} by the trips that were timed. {SIGNALS}"
    return BusQuestion(project, selection, text, worst_by="bus_h_per_day", target_kmh=target_kmh, method=method)


def days_with_calls(project: Project, selection: Selection) -> Selection:
    """Without the forgotten days, which would count as days on which no bus lost any time."""
    store = project.store
    if project.gtfs_path is None:
        raise StcError("routes and legs need the buses' static feed. Set traces.gtfs in stc.toml, and `stc run`.")
    days = [day for day in selection.days if not store.is_forgotten(day)]
    if not days:
        raise StcError("those days are forgotten, so they have no calls at stops. Choose later days.")
    for day in days:
        if (
            not store.read_record("stop_calls", day)
            or "n_stops" not in pq.read_schema(store.path("stop_calls", day)).names
        ):
            raise StcError(f"stop_calls of {day} is missing, or was built by an earlier release. Run `stc run` first.")
    n_forgotten = len(selection.days) - len(days)
    note = f"{n_forgotten:,} of the days are forgotten, so they have no calls at stops and are left out."
    return replace(selection, days=days, notes=[*selection.notes, note] if n_forgotten else selection.notes)


@contextmanager
def open_bus_study(project: Project, selection: Selection) -> Iterator[Study]:
    with connect(project.store, project.settings.timezone, only=" ".join(TABLES)) as session:
        try:
            yield Study(session, is_pooled=False)
        except (duckdb.IOException, duckdb.InvalidInputException):
            require_whole_tables(project.store, TABLES)
            raise
