"""The report: one HTML file that holds its own data, style and code."""

import html
import json
import re
from dataclasses import asdict, dataclass
from datetime import date
from importlib.resources import files
from pathlib import Path
from typing import Any

import polars as pl

from stc_pipeline.answers.closures.stored import stored_spells
from stc_pipeline.network.graph import build_roads
from stc_pipeline.network.naming import name_segments
from stc_pipeline.project import Project
from stc_pipeline.publish import findings
from stc_pipeline.publish.basemap import Basemap
from stc_pipeline.publish.day import POOLED, SOURCES, PublishedDay, Speeds
from stc_pipeline.publish.loading import load_day, load_typical
from stc_pipeline.publish.output import output_file
from stc_pipeline.publish.packing import pack_lines, pack_planes, pack_speeds, pack_text
from stc_pipeline.store.partitions import NO_DAY, Store
from stc_pipeline.traces.cleaning.speeds import FAULT_NAMES

PAGE = files("stc_pipeline.publish") / "page"
SHARED_SCRIPTS = (
    *("data.js", "geometry.js", "scales.js", "words.js", "view.js", "labels.js", "map.js", "charts.js"),
    *("panels.js", "segment.js", "corridor.js", "places.js", "controls.js", "address.js"),
)
SCRIPTS = (*SHARED_SCRIPTS, "search.js", "overview.js", "basemap.js", "app.js")
TABLES_SHOWN = ("typical_speeds", "stg_travel_times", "congestion_events", "corridor_times", "network_gaps")
# Beyond either, neighbouring intervals are merged. Mail servers commonly stop at 25 MB.
MAX_CELLS = 13_000_000
MAX_BYTES = 24_000_000


@dataclass(frozen=True)
class Look:
    title: str
    keeps_left: bool = False
    in_miles: bool = False
    basemap: Basemap | None = None

    def facts(self, project: Project) -> dict[str, Any]:
        in_miles = self.in_miles or project.settings.publish.is_in_miles
        return {"title": self.title, "keepsLeft": self.keeps_left, "inMiles": in_miles}


def write_report(project: Project, look: Look, day: date | None = None, out: Path | None = None) -> Path:
    file, page = out or project.root / "report.html", render_report(project, load_day(project, day), look)
    with output_file(project, file) as draft:
        draft.write_text(page, encoding="utf-8")
    return file


def render_report(project: Project, day: PublishedDay, look: Look) -> str:
    network = pack_text(json.dumps(network_of(project.store, day.axes.segments, day.free_flow_kmh)))
    step, planes = _planes_that_fit(day, MAX_BYTES - len(network))
    facts = look.facts(project) | _facts(project, day, step)
    shown = day.axes.grid.day
    day_type = project.settings.calendar.day_type(shown)
    if typical := load_typical(project, day.axes.segments["segment_id"], day_type, without=shown):
        facts["typical"], planes["usual"] = (
            {"dayType": typical.day_type, "nDays": typical.n_days},
            pack_speeds(typical.kmh),
        )
    facts["basemap"] = look.basemap and asdict(look.basemap)
    packed = {"facts": pack_text(json.dumps(facts)), "network": network, "planes": planes}
    parts = {
        "title": html.escape(f"{look.title}: road speeds on {day.axes.grid.day}"),
        "images": look.basemap.source if look.basemap else "",
        "style": page_text("report.css"),
        "data": json.dumps(packed),
        "script": "\n".join(map(page_text, SCRIPTS)),
    }
    return fill("report.html", parts)


def fill(template: str, parts: dict[str, str]) -> str:
    # In one pass, so that a title cannot name another part.
    return re.sub(r"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], page_text(template))


def _planes_that_fit(day: PublishedDay, room: int) -> tuple[int, dict[str, str]]:
    """The intervals in a frame, and the planes. If even hourly frames do not fit, the file grows instead."""
    n_intervals, n_segments = day.axes.shape
    interval_s = day.axes.grid.interval_s
    merges = range(2, max(3600 // interval_s, 1) + 1)
    # Frames of whole minutes are easier to read, where the interval allows any.
    steps = [1, *([step for step in merges if step * interval_s % 60 == 0] or merges)]
    least = n_intervals * n_segments / MAX_CELLS
    while True:
        step = next((step for step in steps if step >= least), steps[-1])
        planes = pack_planes(day, step)
        size = sum(map(len, planes.values()))
        if size <= room or step == steps[-1]:
            return step, planes
        least = step * size / max(room, 1)


def page_text(name: str) -> str:
    return (PAGE / name).read_text(encoding="utf-8")


def network_of(store: Store, segments: pl.DataFrame, free_flow_kmh: Speeds) -> dict[str, Any]:
    segments = segments.hstack(_names(store, segments).drop("segment_id"))
    ends, opposite = pl.struct(a="from_node", b="to_node"), pl.struct(a="to_node", b="from_node")
    columns = segments.select(
        id="segment_id",
        name="label",
        hasName=(pl.col("name").fill_null("") != "").cast(pl.Int8),
        heading="heading",
        fromStreet="from_street",
        toStreet="to_street",
        roadClass="road_class",
        lengthM=pl.col("length_m").round(),
        freeFlow=pl.Series(free_flow_kmh).cast(pl.Float64).round(1),
        isTwoWay=ends.is_in(opposite.implode()).cast(pl.Int8),
    )
    return {**columns.to_dict(as_series=False), "lines": pack_lines(segments["geometry"])}


def _names(store: Store, segments: pl.DataFrame) -> pl.DataFrame:
    """segment_names, made on the spot if the table is missing or behind the network."""
    names = store.read("segment_names") if store.read_record("segment_names") else None
    if names is not None and names["segment_id"].equals(segments["segment_id"]):
        return names
    return name_segments(segments, build_roads(segments))


def _facts(project: Project, day: PublishedDay, step: int) -> dict[str, Any]:
    axes, store = day.axes, project.store
    # These counts are of rejected records too.
    set_aside = getattr(store.read_record("raw_traces", axes.grid.day), "stats", {}).get("set_aside", {})
    return {
        "day": str(axes.grid.day),
        "timezone": axes.grid.timezone,
        "intervalS": axes.grid.interval_s,
        "frameS": axes.grid.interval_s * step,
        "clockS": axes.clock_s[::step].tolist(),
        "sources": SOURCES,
        "observedShare": findings.observed_share(project, day),
        "drivenShare": _driven_share(day),
        "minVehicles": day.min_vehicles,
        "isFromOsm": bool(axes.segments["osm_way_id"].is_not_null().any()),
        "bottlenecks": findings.bottlenecks(project, day),
        "corridors": findings.corridors(store, axes.segments["segment_id"]),
        "events": findings.events(store, day),
        "closures": findings.closures(store, stored_spells(store, [axes.grid]), axes.grid.start_us, day.min_vehicles),
        "gaps": findings.gaps(store, day),
        "speedFaults": {reason: count for reason, count in set_aside.items() if reason in FAULT_NAMES},
        "statuses": _counts(store, "matched_points", axes.grid.day, "status"),
        "rejected": _counts(store, "rejected_records", axes.grid.day, "reason"),
        "undated": sum(_counts(store, "rejected_records", NO_DAY, "reason").values()),
    }


def _driven_share(day: PublishedDay) -> float:
    """Of the network's length, on which some speed of the day rests on the fleet's own driving."""
    lengths = day.axes.segments["length_m"].to_numpy()
    return float(lengths[day.source.min(axis=0) <= POOLED].sum() / lengths.sum())


def _counts(store: Store, table: str, day: date | str, column: str) -> dict[str, int]:
    if store.read_record(table, day) is None:
        return {}
    counts = store.read(table, day, [column])[column].value_counts()
    return dict(counts.sort("count", column, descending=[True, False]).rows())
