"""A study of buses as a file: the route page, a ranking's page, or rows with their lines for a GIS."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import shapely

from stc_pipeline.network.roads import Array
from stc_pipeline.project import Project
from stc_pipeline.publish.bus_studies import BusQuestion, bus_summary
from stc_pipeline.publish.maps import shapes_of
from stc_pipeline.publish.output import output_file
from stc_pipeline.publish.packing import pack_json
from stc_pipeline.publish.pages import render
from stc_pipeline.publish.report import Look
from stc_pipeline.publish.studies import Question, Study
from stc_pipeline.publish.study_output import PLAIN_SUFFIXES, write_plain, write_shapes
from stc_pipeline.publish.study_page import Page, render_study

STOPS, ROUTE = ["from_stop_id", "to_stop_id"], ["route_id", "direction"]
LEG = ["route_id", *STOPS]


def write_bus_study(study: Study, question: Question, rows: pl.DataFrame, out: Path, title: str) -> None:
    assert isinstance(question, BusQuestion)
    project, suffix = question.project, out.suffix.lower()
    with output_file(project, out) as draft:
        if suffix in PLAIN_SUFFIXES:
            write_plain(rows, suffix, draft)
        elif suffix != ".html":
            write_shapes(rows, _shapes(study, question, rows), suffix, draft, question.by or "bottlenecks")
        elif question.by:
            draft.write_text(_route_page(study, question, title), encoding="utf-8")
        else:
            draft.write_text(_ranking_page(question, rows, title), encoding="utf-8")


def _ways(question: Question) -> pl.DataFrame:
    """Each leg's line on the latest of the chosen days."""
    store, days = question.project.store, question.selection.days
    ways = pl.concat(store.read("stop_legs", day, [*LEG, "geometry"]) for day in days)
    return ways.unique(LEG, keep="last", maintain_order=True)


def _shapes(study: Study, question: Question, rows: pl.DataFrame) -> Array:
    """A MultiLineString for each row."""
    ways, keys = _ways(question), LEG
    if question.by == "route":
        legs = study.answer(bus_summary(question.project, question.selection, "leg", hourly=False))
        ways, keys = legs.join(ways, on=LEG, maintain_order="left"), ROUTE
    elif question.by is None:
        ways, keys = ways.unique(STOPS, keep="first", maintain_order=True), STOPS
    parts = rows.select(keys).with_row_index().join(ways, on=keys, maintain_order="left_right")
    shapes = np.full(len(rows), shapely.MultiLineString())
    if len(parts):
        shapely.multilinestrings(shapely.from_wkb(parts["geometry"].to_numpy()), indices=parts["index"], out=shapes)
    return shapes


def _network(project: Project, legs: pl.DataFrame) -> dict[str, Any]:
    """The map's lines are the legs, and after them the roads, which are drawn in grey."""
    roads = project.store.read("road_segments")
    lines = pl.concat([legs.select("length_m", "geometry"), roads], how="diagonal_relaxed")
    network = lines.select(
        id=pl.int_range(pl.len()),
        name="name",
        # On a map that is made of a feed's shapes, roads are named after their stops.
        hasName=(pl.col("name").fill_null("") != "") & (project.network_path != project.gtfs_path),
        roadClass="road_class",
        lengthM=pl.col("length_m").round(),
        isTwoWay=False,
    ).to_dict(as_series=False)
    return network | shapes_of(project.store, lines)


def _ranking_page(question: BusQuestion, rows: pl.DataFrame, title: str) -> str:
    project, title = question.project, f"{title}: where buses lose the most time"
    is_in_miles = project.settings.publish.is_in_miles
    page = Page(title, str(question.selection), question.method, question.worst_by, is_in_miles, question.target_kmh)
    ways = _ways(question).unique(STOPS, keep="first", maintain_order=True)
    legs = rows.join(ways, on=STOPS, maintain_order="left")
    rows = legs.select(rows.drop(STOPS).columns).with_columns(segments=pl.concat_list(pl.int_range(pl.len())))
    return render_study(page, rows, _network(project, legs))


def _route_page(study: Study, question: Question, title: str) -> str:
    project, selection = question.project, question.selection
    by_route, by_leg = (bus_summary(project, selection, by, hourly=True) for by in ("route", "leg"))
    cells = study.answer(by_leg)
    legs = cells.filter(pl.col("hour_of_day").is_null()).join(_ways(question), on=LEG, maintain_order="left")
    cells = cells.join(legs.select(*LEG, "direction").with_row_index("leg"), on=[*LEG, "direction"])
    facts = Look(title).facts(project) | {
        "subtitle": str(selection),
        "method": by_route.method,
        "minVehicles": project.settings.publish.min_vehicles,
        "sources": ["default", "measured"],
        "routes": study.answer(by_route).to_dicts(),
        "legs": legs.drop("geometry").to_dicts(),
        "cells": cells.drop(*ROUTE, "^(from_stop|to_stop|route)_.*$", "stop_number", "length_m").to_dicts(),
    }
    parts = {"facts": facts, "network": _network(project, legs)}
    packed = {name: pack_json(part) for name, part in parts.items()}
    return render("routes.html", f"{title}: bus routes", packed=packed)
