"""A summary or a ranking as a file, whose kind is told by its suffix."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import shapely

from stc_pipeline.core.periods import Period
from stc_pipeline.network.roads import Array
from stc_pipeline.project import Project
from stc_pipeline.publish.exports import as_text, save_geojson, save_geoparquet
from stc_pipeline.publish.maps import network_of
from stc_pipeline.publish.output import output_file
from stc_pipeline.publish.studies import BY_HOUR, MEMBERS, Question, Study
from stc_pipeline.publish.study_page import Page, render_study
from stc_pipeline.sql.runner import select_stored

PLAIN_SUFFIXES = (".csv", ".json")
SUFFIXES = (*PLAIN_SUFFIXES, ".geojson", ".gpkg", ".parquet", ".geoparquet", ".html")
LISTS_AS_TEXT = pl.col(pl.List(pl.String)).list.join(" ")
# One taxi at a door must not put a short lane at the top of the page.
LEAST_SHARE, LEAST_M = 0.25, 300
FREE_FLOW = (
    "Free flow is the 85th percentile of each segment's hourly speeds, but at least 70% of what similar roads give."
)
SUMMARY_METHOD = (
    f"Speed is total length over mean travel time, with each direction of a road counted. {FREE_FLOW} "
    "The travel time index is the mean time over the time in free flow. The planning time index is the same for the "
    "95th percentile of the hours. Level of service follows the Highway Capacity Manual for urban streets, with the "
    "base free-flow speed worked out from the limit. The assumed limit share is the part of the length whose limit "
    "the map does not give. Only streets that were driven in half of the hours are graded, and they must make up a "
    "fifth of the row's streets. Freeways and service roads get no grade. The share "
    "observed is the part of the length and hours in which a vehicle of the fleet passed. The rest is estimated. "
    "Rows with under a quarter observed, or of very short roads, come last."
)
BOTTLENECK_METHOD = (
    "The delay is what one vehicle loses against {against} over the whole queue, as a mean of these days and hours. "
    f"Every hour counts the same, however often the fleet drove in it. {FREE_FLOW} "
    "A road is congested while it is below {congested}."
)
DEPARTURES = """
select
    corridor as name,
    hour(interval_start) * 3600 + minute(interval_start) * 60 + second(interval_start) as from_s,
    from_s as to_s,
    avg(travel_time_s) as travel_time_s
from ({corridor_times})
where interval_start <= now()
group by name, from_s
order by name, from_s
"""
OUTLINE_TOLERANCE_DEGREES = 2e-5


def write_study(study: Study, question: Question, rows: pl.DataFrame, out: Path, title: str) -> None:
    project, suffix = question.project, out.suffix.lower()
    with output_file(project, out) as draft:
        if suffix in PLAIN_SUFFIXES:
            write_plain(rows, suffix, draft)
        elif suffix == ".html":
            draft.write_text(_render(study, question, rows, title), encoding="utf-8")
        else:
            shapes = _joined_lines(_members(study, question.by, rows), project.store.read("road_segments"))
            write_shapes(rows, shapes, suffix, draft, question.by or "bottlenecks")


def _render(study: Study, question: Question, rows: pl.DataFrame, title: str) -> str:
    project, by, periods = question.project, question.by, question.selection.hours
    if by:
        is_known = (pl.col("observed_share") >= LEAST_SHARE) & (pl.col("length_m") >= LEAST_M)
        rows = rows.sort(is_known, question.worst_by, descending=True, nulls_last=True, maintain_order=True)
    segments, members = project.store.read("road_segments"), _members(study, by, rows)
    paces = study.answer(Question(project, question.selection, BY_HOUR))
    chosen = segments.filter(pl.col("segment_id").is_in(members.explode().implode()))
    speed_kmh = 3.6 * pl.col("length_m").sum() / (pl.col("length_m") * pl.col("mean_pace")).sum()
    hours = paces.join(chosen, on="segment_id").group_by("hour_of_day").agg(speed_kmh=speed_kmh)
    numbers = members.cast(pl.List(pl.Enum(segments["segment_id"]))).to_physical()
    return render_study(
        _page(question, title),
        rows.drop("segment_ids", strict=False).with_columns(segments=numbers),
        network_of(project.store, segments, None),
        by=by,
        periods=periods,
        hours=_chosen_parts(hours, periods).to_dicts(),
        curves=_curves(study, question, paces).to_dicts() if by == "corridor" else [],
        zones=_zones(project) if by == "zone" else [],
    )


def _page(question: Question, title: str) -> Page:
    settings, by = question.project.settings.publish, question.by
    title += f": speeds by {by.replace('_', ' ')}" if by else ": the worst bottlenecks"
    target = question.target_kmh and f"{question.target_kmh:g} km/h"
    method = BOTTLENECK_METHOD.format(against=target or "free flow", congested=target or "60% of free flow")
    method = SUMMARY_METHOD if by else method
    if settings.min_vehicles > 1:
        method += f" No speed rests on fewer than {settings.min_vehicles} vehicles."
    return Page(title, str(question.selection), method, question.worst_by, settings.is_in_miles)


def _chosen_parts(hours: pl.DataFrame, periods: list[Period]) -> pl.DataFrame:
    """Gives each hour_of_day the part of it that was chosen, as from_s and to_s."""
    start_s = 3600 * pl.col("hour_of_day").cast(pl.Int64)
    parts = [
        hours.with_columns(from_s=start_s.clip(start), to_s=(start_s + 3600).clip(0, end)) for start, end in periods
    ]
    return pl.concat(parts).filter(pl.col("from_s") < pl.col("to_s")).sort("from_s")


def _curves(study: Study, question: Question, paces: pl.DataFrame) -> pl.DataFrame:
    """Each corridor's mean travel time by departure. It is by the hour if estimates may not be published."""
    store, days, periods = question.project.store, question.selection.days, question.selection.hours
    if not study.is_pooled and all(store.read_record("corridor_times", day) for day in days):
        times = study.table(DEPARTURES.format(corridor_times=select_stored(store, "corridor_times", days)))
        return times.filter(pl.any_horizontal(pl.col("from_s").is_between(*period, "left") for period in periods))
    legs = study.table(MEMBERS["corridor"]).join(paces, on="segment_id")
    hours = legs.group_by("name", "hour_of_day").agg(travel_time_s=(pl.col("length_m") * pl.col("mean_pace")).sum())
    return _chosen_parts(hours, periods)


def _zones(project: Project) -> list[dict[str, Any]]:
    """Each zone's outline and a place for its name. If their file has gone, the map colours their roads instead."""
    from stc_pipeline.network.zones import read_zones  # loads GDAL and PROJ

    settings, zones = project.settings, []
    if not (path := project.zones_path) or not path.exists():
        return []
    names, areas = read_zones(path, settings.zones, settings.network.max_unpacked_mb)
    for name in names.filter(~shapely.is_empty(areas)).unique(maintain_order=True):
        area = shapely.union_all(areas[(names == name).to_numpy()]).simplify(OUTLINE_TOLERANCE_DEGREES)
        rings = [shapely.get_coordinates(ring).round(5).tolist() for ring in shapely.get_rings(shapely.get_parts(area))]
        zones.append({"name": name, "rings": rings, "middle": area.representative_point().coords[0]})
    return zones


def _members(study: Study, by: str | None, rows: pl.DataFrame) -> pl.Series:
    """The ids of each row's segments."""
    if by is None:
        return rows["segment_ids"]
    ids = study.table(
        f"select name, list(segment_id order by segment_id) as segment_ids from ({MEMBERS[by]}) group by name"
    )
    return rows.select("name").join(ids, on="name", how="left", maintain_order="left")["segment_ids"]


def _joined_lines(segment_ids: pl.Series, segments: pl.DataFrame) -> Array:
    """For each list of ids, their segments as one MultiLineString."""
    number = segment_ids.explode().cast(pl.Enum(segments["segment_id"])).to_physical()
    owner = np.repeat(np.arange(len(segment_ids)), segment_ids.list.len())
    lines = shapely.from_wkb(segments["geometry"].gather(number.drop_nulls()).to_numpy())
    return np.asarray(shapely.multilinestrings(lines, indices=owner)) if len(owner) else np.empty(0, object)


def write_plain(rows: pl.DataFrame, suffix: str, file: Path) -> None:
    if suffix == ".json":
        file.write_text(json.dumps(rows.to_dicts(), ensure_ascii=False, indent=1), encoding="utf-8")
        return
    with file.open("wb") as out:
        rows.with_columns(LISTS_AS_TEXT).with_columns(as_text(pl.col(pl.String))).write_csv(out, include_bom=True)


def write_shapes(rows: pl.DataFrame, shapes: Array, suffix: str, file: Path, layer: str) -> None:
    rows = rows.with_columns(LISTS_AS_TEXT, geometry=pl.Series(shapely.to_wkb(shapes).tolist(), dtype=pl.Binary))
    if suffix == ".gpkg":
        _save_geopackage(rows, file, layer)
    else:
        (save_geojson if suffix == ".geojson" else save_geoparquet)(rows, file)


def _save_geopackage(rows: pl.DataFrame, file: Path, layer: str) -> None:
    from io import BytesIO

    import pyogrio

    # In memory, since GDAL would judge the draft by its suffix, and read its path as a URL.
    options = {"geometry_name": "geometry", "geometry_type": "MultiLineString", "crs": "EPSG:4326"}
    pyogrio.write_arrow(rows.to_arrow(), packed := BytesIO(), layer, "GPKG", **options)
    file.write_bytes(packed.getvalue())
