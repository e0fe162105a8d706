"""Files for other tools. Each writer takes the intervals to export and returns how many rows it wrote."""

import json
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import shapely

from stc_pipeline.answers.selection import spelt_clock
from stc_pipeline.core.clock import US
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import InputError
from stc_pipeline.core.spreadsheets import CONTROL, FORMULA
from stc_pipeline.core.zones import zone
from stc_pipeline.network.roads import lines_of
from stc_pipeline.project import Project
from stc_pipeline.publish.day import MEASURED, SLOWEST_KMH, SOURCES, PublishedDay, Rows, Speeds, mean_speed
from stc_pipeline.store.partitions import geo_metadata

COORDINATE_DECIMALS = 7


def _rounded(values: Speeds, decimals: int = 1) -> pl.Series:
    return pl.Series(values).cast(pl.Float64).fill_nan(None).round(decimals)


def _measured_share(day: PublishedDay, rows: Rows) -> pl.Series:
    share = np.mean(day.source[rows] == MEASURED, axis=0) + (np.nan if day.axes.mean_of else 0)
    return _rounded(np.where(np.isnan(day.free_flow_kmh), np.nan, share), 3)


def _labels(day: PublishedDay) -> pl.DataFrame:
    """The columns that say what a row is: a segment, or one direction of a line of the user's."""
    if "line_id" in (rows := day.axes.segments):
        return rows.select("line_id", "direction", pl.col("found_share").round(3), "name", "road_class")
    return rows.select("segment_id", "name", "road_class")


def features(day: PublishedDay, rows: Rows) -> pl.DataFrame:
    """One row per segment, with its mean over the intervals."""
    axes, speed, nothing = day.axes, mean_speed(day.speeds[rows]), pl.lit(None, pl.Float64)
    # The band of a mean is not the mean of the bands.
    low, high = (_rounded(end[rows[0]]) for end in day.band) if day.band and len(rows) == 1 else (nothing, nothing)
    start, end = axes.instant(int(rows[0])).isoformat(), axes.instant(int(rows[-1]) + 1).isoformat()
    if chosen := axes.mean_of:
        start, end = (f"{chosen.days[at]}T{spelt_clock(chosen.hours[at][at])}" for at in (0, -1))
    return axes.segments.select(
        *_labels(day),
        length_m=pl.col("length_m").round(1),
        speed_limit_kmh=pl.col("speed_limit_kmh").round(1),
        period_start=pl.lit(start),
        period_end=pl.lit(end),
        speed_kmh=_rounded(speed),
        speed_low_kmh=low,
        speed_high_kmh=high,
        travel_time_s=(3.6 * pl.col("length_m") / pl.Series(np.maximum(speed, SLOWEST_KMH))).fill_nan(None).round(1),
        free_flow_kmh=_rounded(day.free_flow_kmh),
        free_flow_share=_rounded(speed / day.free_flow_kmh, 3),
        measured_share=_measured_share(day, rows),
        source=pl.when(pl.Series(np.isfinite(speed))).then(pl.Series(SOURCES).gather(day.source[rows].min(axis=0))),
        geometry="geometry",
    )


def _geojson_geometry(line: shapely.LineString | shapely.MultiLineString | None) -> dict[str, object] | None:
    if line is None:
        return None
    is_single = isinstance(line, shapely.LineString)
    parts = [
        shapely.get_coordinates(part).round(COORDINATE_DECIMALS).tolist()
        for part in ([line] if is_single else line.geoms)
    ]
    return {"type": line.geom_type, "coordinates": parts[0] if is_single else parts}


def write_geojson(day: PublishedDay, rows: Rows, file: Path) -> int:
    return save_geojson(features(day, rows), file)


def save_geojson(table: pl.DataFrame, file: Path) -> int:
    lines = shapely.from_wkb(table["geometry"].to_numpy())
    with file.open("w", encoding="utf-8", newline="\n") as out:
        out.write('{"type":"FeatureCollection","features":[\n')
        for number, (line, properties) in enumerate(zip(lines, table.drop("geometry").to_dicts(), strict=True)):
            feature = {"type": "Feature", "properties": properties, "geometry": _geojson_geometry(line)}
            out.write((",\n" if number else "") + json.dumps(feature, ensure_ascii=False, separators=(",", ":")))
        out.write("\n]}\n")
    return len(table)


def write_geoparquet(day: PublishedDay, rows: Rows, file: Path) -> int:
    return save_geoparquet(features(day, rows), file)


def save_geoparquet(rows: pl.DataFrame, file: Path) -> int:
    table = rows.to_arrow()
    # Older readers know neither the large nor the view types that Polars gives.
    plain = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}
    fields = [(field.name, plain.get(field.type, field.type)) for field in table.schema]
    kinds = sorted({line.geom_type for line in lines_of(rows) if line is not None})
    with file.open("wb") as out:
        pq.write_table(table.cast(pa.schema(fields, {"geo": geo_metadata(kinds)})), out)
    return len(table)


def as_text(cells: pl.Expr) -> pl.Expr:
    """An apostrophe keeps a spreadsheet from running what follows it."""
    return cells.str.replace_all(FORMULA, "${1}'${2}").str.replace(CONTROL, "'${1}")


def write_csv(day: PublishedDay, rows: Rows, file: Path) -> int:
    """Every hour that the intervals touch, whole."""
    axes = day.axes
    texts = _labels(day).with_columns(as_text(pl.col(pl.String)))
    hours = [hour for hour in axes.hours() if np.isin(hour, rows).any()]
    with file.open("wb") as out:
        for number, hour in enumerate(hours):
            start = datetime.fromtimestamp(axes.hour_starts_us[hour[0]] // US, zone(axes.grid.timezone))
            speeds = day.speeds[hour]
            table = texts.with_columns(
                hour_start=pl.lit(None if axes.mean_of else start.isoformat(), pl.String),
                hour_of_day=pl.lit(start.hour),
                speed_kmh=_rounded(np.maximum(mean_speed(speeds), SLOWEST_KMH)),
                min_speed_kmh=_rounded(speeds.min(axis=0)),
                max_speed_kmh=_rounded(speeds.max(axis=0)),
                free_flow_kmh=_rounded(day.free_flow_kmh),
                measured_share=_measured_share(day, hour),
            )
            # Without the byte order mark, Excel would not read street names as UTF-8.
            table.write_csv(out, include_bom=not number, include_header=not number)
    return len(hours) * len(texts)


def require_osm_nodes(project: Project) -> None:
    """Asked before a day is loaded, which takes seconds. A network that is not built yet is the loader's to report."""
    if project.store.read_record("road_segments") is None:
        return
    if not (project.store.read("road_segments", columns=["osm_node_ids"])["osm_node_ids"].list.len() >= 2).any():
        cause = "this network has no OpenStreetMap node ids, by which OSRM knows a road"
        fix = "Set network.path to the .osm.pbf that OSRM was built from and `stc run` again, or export geojson"
        raise InputError(project.network_path, cause, fix)


def write_osrm(day: PublishedDay, rows: Rows, file: Path, is_closed: Array | bool = False) -> int:
    """OSRM's --segment-speed-file: whole km/h between adjacent OpenStreetMap nodes."""
    nodes = pl.col("osm_node_ids")
    # OSRM closes a road whose speed is 0.
    speed = pl.Series(np.where(is_closed, 0, np.maximum(np.rint(mean_speed(day.speeds[rows])), 1)).astype(np.int64))
    pairs = (
        day.axes.segments.select(nodes, road=pl.col("segment_id").str.replace(r"#\d+", ""), speed=speed)
        .filter(nodes.list.len() >= 2)
        .select("road", "speed", start=nodes.list.head(nodes.list.len() - 1), end=nodes.list.slice(1))
        .explode("start", "end")
        # network.max_segment_m may have cut a road into equal pieces between two nodes.
        .group_by("start", "end", "road", maintain_order=True)
        .agg(speed=(1 / (1 / pl.col("speed")).mean()).round().cast(pl.Int64))
        .drop("road")
        # Ways that overlap share a pair, and OSRM takes one speed for it.
        .group_by("start", "end", maintain_order=True)
        .min()
    )
    with file.open("wb") as out:
        pairs.write_csv(out, include_header=False)
    return len(pairs)


def require_osm_ways(project: Project) -> None:
    store = project.store
    if store.read_record("road_segments") and store.read("road_segments")["osm_way_id"].is_null().all():
        cause = "this network has no OpenStreetMap way ids, by which R5 knows a road"
        fix = "Set network.path to the .osm.pbf that R5 was built from and `stc run` again, or export geojson"
        raise InputError(project.network_path, cause, fix)


def write_r5(day: PublishedDay, rows: Rows, file: Path) -> int:
    """r5r's `new_carspeeds`. It takes one speed for both directions of a whole way, and 0 would close the way."""
    kmh, length_m = pl.Series(np.maximum(mean_speed(day.speeds[rows]), SLOWEST_KMH)), pl.col("length_m")
    ways = (
        day.axes.segments.select(length_m, osm_id="osm_way_id", kmh=kmh)
        .group_by("osm_id")
        .agg(max_speed=(length_m.sum() / (length_m / pl.col("kmh")).sum()).round(1), speed_type=pl.lit("km/h"))
        .drop_nulls()
        .sort("osm_id")
    )
    with file.open("wb") as out:
        ways.write_csv(out)
    return len(ways)


WRITERS: dict[str, Callable[[PublishedDay, Rows, Path], int]] = {
    "geojson": write_geojson,
    "geoparquet": write_geoparquet,
    "csv": write_csv,
    "osrm": write_osrm,
    "r5": write_r5,
}
