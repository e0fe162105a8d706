"""The file of `stc compare`: its rows, or a page that page/comparison.js draws."""

from datetime import date
from pathlib import Path

import polars as pl

from stc_pipeline.answers.comparison import corridor_legs
from stc_pipeline.answers.journeys import stored_segments
from stc_pipeline.answers.selection import spelt_days, spelt_hours
from stc_pipeline.core.periods import parse_hours
from stc_pipeline.project import Project
from stc_pipeline.publish.maps import network_of
from stc_pipeline.publish.output import output_file
from stc_pipeline.publish.pages import render
from stc_pipeline.publish.study_output import PLAIN_SUFFIXES, write_plain
from stc_pipeline.publish.study_page import pack_rows


def write_comparison(
    project: Project, rows: pl.DataFrame, days: list[list[date]], hours: str | None, out: Path, title: str | None = None
) -> None:
    """As a page, unless the suffix asks for the plain rows."""
    with output_file(project, out) as draft:
        if (suffix := out.suffix.lower()) in PLAIN_SUFFIXES:
            write_plain(rows, suffix, draft)
        else:
            draft.write_text(_page(project, rows, days, hours, title or project.root.name), encoding="utf-8")


def _page(project: Project, rows: pl.DataFrame, days: list[list[date]], hours: str | None, title: str) -> str:
    publish, segments = project.settings.publish, stored_segments(project)
    corridors = rows.filter(kind="corridor")["name"]
    legs = corridor_legs(project, segments, corridors[0] if len(corridors) == 1 else None)
    title += ": travel times before and after"
    facts = {
        "title": title,
        "subtitle": f"Before: {spelt_days(days[0])} · After: {spelt_days(days[1])} · {spelt_hours(parse_hours(hours))}",
        "inMiles": publish.is_in_miles,
        "corridors": dict(legs.group_by("name", maintain_order=True).agg("segment").rows()),
    }
    packed = pack_rows(rows, network_of(project.store, segments, None), facts)
    return render("comparison.html", title, min_vehicles=publish.min_vehicles, packed=packed)
