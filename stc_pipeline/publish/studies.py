"""Summaries and rankings over any days and hours. The sums are the SQL in answers/queries/."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from importlib.resources import files
from textwrap import indent

import duckdb
import numpy as np
import polars as pl

from stc_pipeline.answers.selection import Selection
from stc_pipeline.core.errors import StcError
from stc_pipeline.project import Project
from stc_pipeline.publish.day import DEFAULT, SLOWEST_KMH
from stc_pipeline.publish.loading import load_day
from stc_pipeline.sql.runner import open_session, select_stored
from stc_pipeline.store.catalog import quote_text, require_whole_tables
from stc_pipeline.store.grids import require_on_map, stored_grid

QUERIES = files("stc_pipeline.answers") / "queries"
MEMBERS = {
    "corridor": "select corridor as name, segment_id, length_m from corridor_segments",
    "street": "select name, segment_id, length_m from road_segments where name <> ''",
    "road_class": "select coalesce(road_class, 'unknown') as name, segment_id, length_m from road_segments",
    "zone": "select zone as name, segment_id, length_m from zone_segments",
    "segment": "select segment_id as name, segment_id, length_m from road_segments",
}
DAILY = ("stg_intervals", "hourly_speeds", "completed_speeds", "stg_travel_times")
UNDATED = ("road_segments", "segment_names", "free_flow_speeds", "corridor_segments", "zone_segments")
BY_HOUR = """
select
    segment_id,
    hour(hour_start) as hour_of_day,
    sum(seconds) as weight_s,
    sum(seconds * pace) / sum(seconds) as mean_pace,
    avg(is_observed::integer) as observed_share
from paces
group by segment_id, hour_of_day
"""


def _literal(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    return f"date {quote_text(value)}" if isinstance(value, date) else str(value).lower()


@dataclass(frozen=True)
class Question:
    """A query that `stc sql` can run as it is."""

    project: Project
    selection: Selection
    body: str
    by: str | None = None
    """What a summary's rows are. A ranking has none."""
    worst_by: str = "travel_time_index"

    def sql(self, with_paces: bool = True) -> str:
        parts = {"members": MEMBERS[self.by]} if self.by else {}
        parts |= {"paces": query_text("paces", self.project, self.selection)} if with_paces else {}
        named = [f"{name} as (\n{indent(text, '    ')}\n)" for name, text in (parts | {"answer": self.body}).items()]
        return "with " + ",\n\n".join(named) + "\n\nselect * from answer"


def query_text(name: str, project: Project, selection: Selection, **more: object) -> str:
    starts_s, ends_s = map(list, zip(*selection.hours, strict=True))
    values = {"days": selection.days, "starts_s": starts_s, "ends_s": ends_s, "interval_s": project.settings.interval_s}
    values |= more
    return re.sub(
        r"\$(\w+)", lambda slot: _literal(values[slot[1]]), (QUERIES / f"{name}.sql").read_text("utf-8")
    ).strip()


def summary_question(project: Project, selection: Selection, by: str) -> Question:
    settings = project.settings
    if by == "corridor" and not settings.corridors:
        raise StcError("stc.toml names no corridor. Add one under [corridors] and `stc run`, or use --by street.")
    if by == "zone" and not settings.zones.path:
        raise StcError("stc.toml names no zones. Set path under [zones] to a file of polygons, and `stc run`.")
    return Question(project, selection, query_text("summary", project, selection), by)


def has_volumes(project: Project) -> bool:
    roads = project.store.read("road_segments")
    return "daily_volume" in roads.columns and bool(roads["daily_volume"].count())


def bottleneck_question(project: Project, selection: Selection, top: int, min_passes: int, by_volume: bool) -> Question:
    options = {"top": top, "min_passes": min_passes, "by_volume": by_volume}
    text = query_text("bottlenecks", project, selection, min_vehicles=project.settings.publish.min_vehicles, **options)
    return Question(project, selection, text, worst_by="vehicle_h_per_day" if by_volume else "delay_s_per_pass")


@dataclass(frozen=True)
class Study:
    """A session with the chosen days' tables."""

    session: duckdb.DuckDBPyConnection
    is_pooled: bool

    def answer(self, question: Question) -> pl.DataFrame:
        return self.table(question.sql(with_paces=not self.is_pooled))

    def table(self, query: str) -> pl.DataFrame:
        return pl.DataFrame(self.session.sql(query).to_arrow_table())


@contextmanager
def open_study(project: Project, selection: Selection) -> Iterator[Study]:
    store, is_pooled = project.store, project.settings.publish.min_vehicles > 1
    with store.scratch() as spill, open_session(project.settings.timezone, 0, spill) as session:
        try:
            for table in UNDATED:
                if store.read_record(table) is None and table not in ("corridor_segments", "zone_segments"):
                    raise StcError(f"{table} has not been built. Run `stc run` first.")
                if store.read_record(table):
                    session.execute(f"create view {table} as {select_stored(store, table)}")
            for day in selection.days:
                _require_day(project, day)
            for table in DAILY:
                days = [day for day in selection.days if store.path(table, day).exists()]
                session.execute(f"create view {table} as {select_stored(store, table, days)}")
            if is_pooled:
                _pool(session, project, selection)
            yield Study(session, is_pooled)
        except (duckdb.CatalogException, duckdb.BinderException) as error:
            cause = str(error).partition("\n")[0]
            raise StcError(f"a table is not as this release builds it ({cause}). Run `stc run` first.") from None
        except (duckdb.IOException, duckdb.InvalidInputException):
            require_whole_tables(store, [*UNDATED, *DAILY])
            raise


def _require_day(project: Project, day: date) -> None:
    for table in DAILY[1:]:
        require_on_map(project.store, table, day)
    if day >= project.store.forgotten_before() and stored_grid(project.store, project.grid(day)) != project.grid(day):
        raise StcError(f"{day} was built with another interval or time zone. Run `stc run` first.")


def _pool(session: duckdb.DuckDBPyConnection, project: Project, selection: Selection) -> None:
    """With publish.min_vehicles no estimate may leave the project, so the paces are those of the days as published."""
    session.execute(
        "create table paces (segment_id text, hour_start timestamptz, seconds double, pace double, is_observed boolean)"
    )
    free_flow = []
    for day in (load_day(project, day) for day in selection.days):
        axes, ids = day.axes, day.axes.segments["segment_id"]
        ends_s = axes.clock_s + axes.grid.interval_s
        seconds = np.sum([(np.minimum(ends_s, b) - np.maximum(axes.clock_s, a)).clip(0) for a, b in selection.hours], 0)
        for rows in (rows[seconds[rows] > 0] for rows in axes.hours() if seconds[rows].any()):
            hour = ids.to_frame().with_columns(
                hour_start=pl.lit(int(axes.hour_starts_us[rows[0]])).cast(pl.Datetime("us", "UTC")),
                seconds=float(seconds[rows].sum()),
                pace=np.average(3.6 / np.maximum(day.speeds[rows], SLOWEST_KMH), 0, seconds[rows]),
                is_observed=(day.source[rows] < DEFAULT).any(axis=0),
            )
            session.from_arrow(hour.to_arrow()).insert_into("paces")
        free_flow.append(day.free_flow_kmh)
    session.execute("drop view free_flow_speeds")
    rows_kmh = ids.to_frame().with_columns(free_flow_kmh=np.median(free_flow, axis=0))
    session.from_arrow(rows_kmh.to_arrow()).create("free_flow_speeds")
