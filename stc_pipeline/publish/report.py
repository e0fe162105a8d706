"""The report: one HTML file that holds its own data, style and code."""

from dataclasses import asdict, dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from stc_pipeline.answers.closures.stored import stored_spells
from stc_pipeline.core.clock import Span
from stc_pipeline.project import Project
from stc_pipeline.publish import findings
from stc_pipeline.publish.basemap import Basemap
from stc_pipeline.publish.day import POOLED, SOURCES, DayAxes, PublishedDay
from stc_pipeline.publish.loading import load_day, load_typical
from stc_pipeline.publish.maps import network_of
from stc_pipeline.publish.output import output_file
from stc_pipeline.publish.packing import pack_json, pack_planes, pack_speeds
from stc_pipeline.publish.pages import render
from stc_pipeline.stages.network import number_of
from stc_pipeline.store.partitions import NO_DAY, Store
from stc_pipeline.tables.state.days import is_partial
from stc_pipeline.traces.cleaning.speeds import FAULT_NAMES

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
    if is_partial(project.store, day.axes.grid.day):
        day = _until_last_record(project.store, day)
    network = pack_json(network_of(project.store, day.axes.segments, day.free_flow_kmh))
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
    packed = {"facts": pack_json(facts), "network": network, "planes": planes}
    title, images = f"{look.title}: road speeds on {shown}", look.basemap.source if look.basemap else ""
    return render("report.html", title, packed=packed, images=images)


def _until_last_record(store: Store, day: PublishedDay) -> PublishedDay:
    """The rest of a day that is not over holds only guesses."""
    grid = day.axes.grid
    newest = store.scan("raw_traces", grid.day).select(number_of("recorded_at", grid).max()).collect().item()
    n = (newest or 0) + 1
    axes = DayAxes(Span(grid.day, grid.timezone, grid.interval_s, grid.start_us, n), day.axes.segments)
    band = day.band and (day.band[0][:n], day.band[1][:n])
    measured = day.measurements.filter(pl.col("interval") < n)
    return replace(day, axes=axes, speeds=day.speeds[:n], source=day.source[:n], band=band, measurements=measured)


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
        "isPartial": is_partial(store, axes.grid.day),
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
