"""Summaries and rankings over any days and hours. The sums are the SQL in answers/queries/."""

import re
from dataclasses import dataclass
from datetime import date
from importlib.resources import files
from textwrap import indent

import duckdb
import polars as pl

from stc_pipeline.answers.closures.stored import closure_note
from stc_pipeline.answers.selection import Selection, hours_a_day
from stc_pipeline.core.errors import StcError
from stc_pipeline.project import Project
from stc_pipeline.sql.models import queue_steps
from stc_pipeline.store.catalog import quote_text

QUERIES = files("stc_pipeline.answers") / "queries"
# Forecourts and car parks say nothing of the traffic on a street or in a zone.
NO_SERVICE = "road_class is distinct from 'service'"
MEMBERS = {
    "corridor": "select corridor as name, segment_id, length_m from corridor_segments",
    "street": "select label as name, segment_id, length_m from road_segments join segment_names using (segment_id)\n"
    f"where road_segments.name <> '' and {NO_SERVICE}",
    "road_class": "select coalesce(road_class, 'unknown') as name, segment_id, length_m from road_segments",
    "zone": "select zone as name, segment_id, length_m from zone_segments\n"
    f"where segment_id in (select segment_id from road_segments where {NO_SERVICE})",
    "segment": "select segment_id as name, segment_id, length_m from road_segments",
}
WITH_STREETS = """select answer.*, segment_id, label as street, heading, from_street, to_street
from answer
inner join segment_names on answer.name = segment_id
order by segment_id"""
N_BOTTLENECKS, MIN_PASSES = 10, 10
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
    if value is None:
        return "null"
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
    target_kmh: float | None = None

    @property
    def tables(self) -> list[str]:
        """Those that it reads."""
        own = [f"{self.by}_segments"] if self.by in ("corridor", "zone") else []
        return ["hourly_speeds", "stg_travel_times", "free_flow_speeds", *own]

    def notes(self, rows: pl.DataFrame) -> list[str]:
        """What its rows leave out, or assume."""
        notes = ["nothing has enough evidence in these days and hours."] if rows.is_empty() else []
        if self.by == "zone" and (built := self.project.store.read_record("zone_segments")):
            zones = {*built.stats.get("without_roads", ()), *self.project.store.read("zone_segments")["zone"]}
            if empty := sorted(zones - set(rows["name"])):
                notes.append(
                    f"these zones have no row, since they have no roads or only service roads: {', '.join(empty)}."
                )
        if self.by and (n_assumed := (rows["assumed_limit_share"] > 0).sum()):
            notes.append(
                f"{n_assumed:,} of the grades rest on speed limits that are assumed from the class of road, since the "
                "map gives none. See assumed_limit_share."
            )
        if self.by and rows["closure"].count():
            notes.append(closure_note(rows))
        return notes

    def sql(self, with_paces: bool = True) -> str:
        parts = {"members": MEMBERS[self.by]} if self.by else {}
        parts |= {"paces": query_text("paces", self.project, self.selection)} if with_paces else {}
        parts |= {"passes": query_text("passes", self.project, self.selection)}
        last = WITH_STREETS if self.by == "segment" else "select * from answer"
        return with_steps(parts | {"answer": self.body}, last)


def with_steps(steps: dict[str, str], last: str) -> str:
    named = [f"{name} as (\n{indent(text, '    ')}\n)" for name, text in steps.items()]
    return "with " + ",\n\n".join(named) + "\n\n" + last


def query_text(name: str, project: Project, selection: Selection, **more: object) -> str:
    starts_s, ends_s = map(list, zip(*selection.hours, strict=True))
    values = {"days": selection.days, "starts_s": starts_s, "ends_s": ends_s, "interval_s": project.settings.interval_s}
    values |= {"min_vehicles": project.settings.publish.min_vehicles, "hours_a_day": hours_a_day(selection.hours)}
    values |= more
    text = (QUERIES / f"{name}.sql").read_text("utf-8").replace("{{ queues() }}", queue_steps())
    return re.sub(r"\$(\w+)", lambda slot: _literal(values[slot[1]]), text).strip()


def summary_question(project: Project, selection: Selection, by: str) -> Question:
    settings = project.settings
    if by == "corridor" and not settings.corridors:
        raise StcError("stc.toml names no corridor. Add one under [corridors] and `stc run`, or use --by street.")
    if by == "zone" and not settings.zones.path:
        raise StcError("stc.toml names no zones. Set path under [zones] to a file of polygons, and `stc run`.")
    return Question(project, selection, query_text("summary", project, selection), by)


def bottleneck_question(
    project: Project,
    selection: Selection,
    top: int = N_BOTTLENECKS,
    min_passes: int = MIN_PASSES,
    by_volume: bool | None = None,
    target_kmh: float | None = None,
) -> Question:
    """By default the ranking is by volume if the network has volumes, and the delay is against free flow."""
    roads = project.store.read("road_segments")
    has_volumes = "daily_volume" in roads.columns and bool(roads["daily_volume"].count())
    if by_volume and not has_volumes:
        raise StcError("the network has no traffic volumes. Set network.volume_column, and `stc run`.")
    by_volume = has_volumes if by_volume is None else by_volume
    options = {"top": top, "min_passes": min_passes, "by_volume": by_volume, "target_kmh": target_kmh}
    worst_by = "vehicle_h_per_day" if by_volume else "delay_s_per_pass"
    text = query_text("bottlenecks", project, selection, **options)
    return Question(project, selection, text, worst_by=worst_by, target_kmh=target_kmh)


@dataclass(frozen=True)
class Study:
    """A session with the chosen days' tables."""

    session: duckdb.DuckDBPyConnection
    is_pooled: bool

    def answer(self, question: Question) -> pl.DataFrame:
        return self.table(question.sql(with_paces=not self.is_pooled))

    def table(self, query: str) -> pl.DataFrame:
        return pl.DataFrame(self.session.sql(query).to_arrow_table())
