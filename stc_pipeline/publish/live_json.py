"""The live state as other systems get it: its health, its metrics, its events and its speeds."""

import json
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl
import shapely

from stc_pipeline.config.settings import Settings
from stc_pipeline.core.clock import US
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.stored import segment_labels
from stc_pipeline.network.roads import lines_of
from stc_pipeline.project import Project
from stc_pipeline.publish.day import SOURCES, LiveView
from stc_pipeline.store.live import CLOSURES, EVENTS, TickFacts, local_time
from stc_pipeline.store.partitions import Store

Row = dict[str, Any]
# Every figure of a jam that rests on its vehicles.
MEASURED = ("queue_m", "max_queue_m", "min_speed_kmh", "max_delay_s", "fleet_delay_s", "excess_delay_s", "n_vehicles")


def event_json(kind: str, row: Row, settings: Settings) -> Row:
    """`row` is of live_events or live_closures, with instants in microseconds."""
    shown = {name: round(value, 2) if isinstance(value, float) else value for name, value in row.items()}
    if kind == "jam" and row["n_vehicles"] < settings.publish.min_vehicles:
        shown |= dict.fromkeys(MEASURED)
    if kind == "closure" and settings.publish.min_vehicles > 1:  # its few passes may be one vehicle's
        shown["n_passes"] = None
    times = {
        name: local_time(row[name], settings.timezone) for name in ("started_at", "ended_at", "as_of") if name in row
    }
    return {"kind": kind, "event_id": row["event_id"]} | shown | times


def open_events(project: Project) -> list[Row]:
    store, settings, found = project.store, project.settings, []
    for kind, table in (("closure", CLOSURES), ("jam", EVENTS)):
        if store.read_record(table) and "event_id" in (rows := store.read(table)).columns:
            rows = rows.filter(pl.col("n_vehicles") >= settings.publish.min_vehicles) if kind == "jam" else rows
            found += [
                event_json(kind, row, settings)
                for row in rows.with_columns(pl.col(pl.Datetime).dt.epoch("us")).to_dicts()
            ]
    return found


def metrics(state: Row, events: list[Row]) -> str:
    """In Prometheus's text format. `state` is from `health`. A feed's name has nothing that needs escaping."""

    def by_feed(value: Any) -> dict[str, Any]:
        return {f'{{feed="{feed["name"]}"}}': value(feed) for feed in state["feeds"]}

    gauges = {
        "up": ("1 while the live speeds are fresh.", {"": state["status"] == "fresh"}),
        "tick_age_seconds": ("Time since the last tick.", {"": state.get("tick_age_s")}),
        "newest_record_age_seconds": ("Age of the newest record.", {"": state.get("newest_record_age_s")}),
        "vehicles": ("Vehicles with records in the last tick.", {"": state.get("n_vehicles")}),
        "jams": ("Open jams.", {"": sum(event["kind"] == "jam" for event in events)}),
        "closures": ("Closed roads.", {"": sum(event["kind"] == "closure" for event in events)}),
        "feed_up": ("1 while the feed is fresh.", by_feed(lambda feed: feed["status"] == "fresh")),
        "feed_age_seconds": ("Age of the feed's newest record.", by_feed(lambda feed: feed["newest_record_age_s"])),
        "feed_delay_seconds": ("How late its records usually are.", by_feed(lambda feed: feed["usual_delay_s"])),
    }
    lines = []
    for name, (about, values) in gauges.items():
        lines += [f"# HELP stc_{name} {about}", f"# TYPE stc_{name} gauge"]
        lines += [f"stc_{name}{labels} {float(value):g}" for labels, value in values.items() if value is not None]
    return "\n".join(lines) + "\n"


@lru_cache(maxsize=1)
def _roads(store: Store, version: str | None) -> tuple[pl.DataFrame, "shapely.STRtree"]:
    """What stays the same from tick to tick."""
    segments = store.read("road_segments", columns=["segment_id", "geometry"])
    lines = shapely.transform(lines_of(segments), lambda points: points.round(6))
    shapes = pl.Series(shapely.to_geojson(lines).tolist())
    return segments.select("segment_id", name=segment_labels(store), geometry=shapes), shapely.STRtree(lines)


def in_box(store: Store, box: tuple[float, float, float, float]) -> Array:
    """The segments that touch a box. One whose west is greater than its east lies across the antimeridian."""
    west, south, east, north = box
    spans = [(west, east)] if west <= east else [(west, 180), (-180, east)]
    boxes = [shapely.box(left, south, right, north) for left, right in spans]
    return np.unique(_roads(store, store.map_version())[1].query(boxes, "intersects")[1])


def interval_at(facts: TickFacts, lead_s: float) -> int:
    instant_us = facts.as_of_us + lead_s * US
    if not facts.edges_us[0] <= instant_us <= facts.edges_us[-1]:
        raise StcError(f"lead_s must be from 0 to {(facts.edges_us[-1] - facts.as_of_us) // US}, the horizon.")
    return int(np.searchsorted(facts.edges_us[:-1], instant_us, "right")) - 1


def speed_features(project: Project, view: LiveView, at: int, closed_ids: pl.Series) -> pl.Series:
    """Each segment's GeoJSON feature in one interval, as text. Polars writes it, and so holds up no other thread."""
    roads = _roads(project.store, view.facts.network)[0]
    low, high = view.band or (np.full_like(view.kmh, np.nan),) * 2
    speeds = {
        "speed_kmh": view.kmh,
        "speed_low_kmh": low,
        "speed_high_kmh": high,
        "typical_speed_kmh": view.typical_kmh,
    }
    properties = pl.struct(
        "segment_id",
        "name",
        *(pl.Series(name, kmh[:, at], pl.Float64, nan_to_null=True).round(1) for name, kmh in speeds.items()),
        pl.Series("source", SOURCES).gather(view.source[:, at]),
        pl.col("segment_id").is_in(closed_ids.implode()).alias("is_closed"),
    )
    parts = (
        pl.lit('{"type":"Feature","properties":'),
        properties.struct.json_encode(),
        pl.lit(',"geometry":'),
        "geometry",
        pl.lit("}"),
    )
    return roads.select(pl.concat_str(parts)).to_series()


def feature_collection(features: pl.Series, facts: TickFacts, at: int, timezone: str) -> bytes:
    instants = {"as_of": facts.as_of_us, "interval_start": facts.edges_us[at], "interval_end": facts.edges_us[at + 1]}
    head = json.dumps({"type": "FeatureCollection"} | {name: local_time(us, timezone) for name, us in instants.items()})
    return f'{head[:-1]}, "features": [{features.str.join(",").item()}]}}'.encode()
