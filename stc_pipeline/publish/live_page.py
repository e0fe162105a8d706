"""The live page: index.html holds the code and the roads, and fetches now.json, which each tick replaces."""

import json
import time
from pathlib import Path
from typing import Any

import polars as pl

from stc_pipeline.answers.closures.stored import live_spells
from stc_pipeline.core.clock import US
from stc_pipeline.core.digests import fingerprint
from stc_pipeline.engine.stored import load_network
from stc_pipeline.project import Project
from stc_pipeline.publish import findings
from stc_pipeline.publish.day import SOURCES, LiveView
from stc_pipeline.publish.loading import stored_free_flow
from stc_pipeline.publish.maps import network_of
from stc_pipeline.publish.packing import pack_band, pack_json, pack_plane, pack_speeds
from stc_pipeline.publish.pages import code_version, render
from stc_pipeline.publish.report import Look

FIXED_TABLES = ("road_segments", "corridor_segments", "segment_names", "free_flow_speeds", "map_backdrop")


def page_folder(project: Project) -> Path:
    """It starts with a dot, so that it is never taken for a table or for traces."""
    return project.store.root / ".live-page"


def write_live_page(project: Project, view: LiveView, events: pl.DataFrame, look: Look) -> None:
    store, folder, facts, settings = project.store, page_folder(project), view.facts, project.settings
    built = [store.read_record(table) for table in FIXED_TABLES]
    version = fingerprint([built, look.facts(project), settings.publish.min_vehicles, code_version()])
    if not _holds(folder / "index.html", version):
        segments = store.read("road_segments")
        fixed = {
            **look.facts(project),
            "sources": SOURCES,
            "corridors": findings.corridors(store, segments["segment_id"]),
        }
        # The free flow is made of estimates, which may not be shown with publish.min_vehicles.
        free_flow_kmh = stored_free_flow(store, segments) if settings.publish.min_vehicles == 1 else None
        network = network_of(store, segments, free_flow_kmh)
        packed = {"facts": pack_json(fixed), "network": pack_json(network)}
        page = render("live.html", f"{look.title}: live road speeds", packed=packed, version=version)
        store.write_text(folder / "index.html", page)
    planes = {"speed": pack_speeds(view.kmh.T), "usual": pack_speeds(view.typical_kmh.T)}
    planes |= {
        "source": pack_plane(view.source.T),
        **(pack_band(view.kmh.T, *(end.T for end in view.band)) if view.band else {}),
    }
    now = {
        "version": version,
        "timezone": settings.timezone,
        "asOfS": facts.as_of_us // US,
        # To the minute: the exact time of a record could single out its vehicle.
        "newestS": facts.newest_record_us and facts.newest_record_us // (60 * US) * 60,
        "delayS": max((feed["usual_delay_s"] or 0 for feed in facts.feeds), default=0),
        "writtenS": round(time.time()),
        "isReplay": facts.is_replay,
        "everyS": settings.live.every_s,
        "staleAfterS": settings.live.stale_after_s,
        "frameS": settings.interval_s,
        "startsS": [start // US for start in facts.edges_us[:-1]],
        "clockS": view.clock_s.tolist(),
        "nVehicles": facts.n_vehicles if facts.n_vehicles >= settings.publish.min_vehicles else None,
        "minVehicles": settings.publish.min_vehicles,
        "events": _events(project, events),
        "closures": findings.closures(store, live_spells(store), 0, settings.publish.min_vehicles),
        "planes": planes,
    }
    store.write_text(folder / "now.json", json.dumps(now))


def _holds(page: Path, version: str) -> bool:
    if not page.exists():
        return False
    with page.open(encoding="utf-8") as file:
        return version in file.read(200)


def _events(project: Project, events: pl.DataFrame) -> list[dict[str, Any]]:
    """`events` are rows of live_events."""
    if events.is_empty():
        return []
    network = load_network(project.store)
    rows = events.filter(pl.col("n_vehicles") >= project.settings.publish.min_vehicles).with_columns(
        segment=pl.col("segment_id").cast(network.id_type).to_physical(),
        segments=pl.col("segment_ids").cast(pl.List(network.id_type)).to_physical(),
    )
    return (
        findings.worst_events(rows)
        .select(
            "segment",
            "segments",
            sinceS=pl.col("started_at").dt.epoch("s"),
            queueM=pl.col("queue_m").round(),
            mostM=pl.col("max_queue_m").round(),
            vehicles="n_vehicles",
            isRecurring="is_recurring",
        )
        .to_dicts()
    )
