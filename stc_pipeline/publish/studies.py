"""Summaries and rankings over any days and hours. The sums are the SQL in answers/queries/."""

import re
from dataclasses import dataclass
from datetime import date
from importlib.resources import files
from textwrap import indent

import duckdb
import polars as pl

from stc_pipeline.answers.selection import Selection
from stc_pipeline.core.errors import StcError
from stc_pipeline.project import Project
from stc_pipeline.store.catalog import quote_text

QUERIES = files("stc_pipeline.answers") / "queries"
MEMBERS = {
    "corridor": "select corridor as name, segment_id, length_m from corridor_segments",
    "street": "select name, segment_id, length_m from road_segments where name <> ''",
    "road_class": "select coalesce(road_class, 'unknown') as name, segment_id, length_m from road_segments",
    "zone": "select zone as name, segment_id, length_m from zone_segments",
    "segment": "select segment_id as name, segment_id, length_m from road_segments",
}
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
