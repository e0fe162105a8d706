"""The live speeds as they may leave the project. The live page and the live exports are made from this alone."""

from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path

import numpy as np
import polars as pl

from stc_pipeline.answers.departures import fresh_facts
from stc_pipeline.answers.journeys import stored_segments
from stc_pipeline.core.clock import US, Span, day_of
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.zones import zone
from stc_pipeline.project import Project, open_project
from stc_pipeline.publish.day import DEFAULT, POOLED, SOURCES, DayAxes, PublishedDay
from stc_pipeline.publish.loading import free_flow
from stc_pipeline.publish.typical import load_typical
from stc_pipeline.stc import result
from stc_pipeline.store.live import TickFacts, read_live

HISTORY = SOURCES.index("history")
_AS_PUBLISHED = np.array([SOURCES.index(name) for name in result.SOURCES], np.uint8)


@dataclass(frozen=True)
class LiveView:
    """Arrays are [segment, interval]. The second interval is the one that has begun."""

    facts: TickFacts
    clock_s: Array
    kmh: Array
    source: Array
    band: tuple[Array, Array] | None
    typical_kmh: Array


def live_view(project: Project, facts: TickFacts, columns: dict[str, Array]) -> LiveView:
    """From the columns of live_speeds. With publish.min_vehicles no estimate is shown, as in `pooling`."""
    starts = [datetime.fromtimestamp(start // US, zone(project.settings.timezone)) for start in facts.edges_us[:-1]]
    clock_s = np.array([start.hour * 3600 + start.minute * 60 + start.second for start in starts])
    fewest, store = project.settings.publish.min_vehicles, project.store
    if fewest == 1:
        band = (
            None if np.isnan(columns["speed_low_kmh"][0, 0]) else (columns["speed_low_kmh"], columns["speed_high_kmh"])
        )
        source = _AS_PUBLISHED[columns["source"]]
        return LiveView(facts, clock_s, columns["speed_kmh"], source, band, columns["typical_speed_kmh"])
    version = [getattr(store.read_record(table), "inputs", None) for table in ("road_segments", "stg_days")]
    by_hour, is_known = _published_hours(
        project.root, project.settings.calendar.day_type(starts[1].date()), repr([version, fewest])
    )
    typical_kmh, pooled_kmh = by_hour[clock_s // 3600].T, columns["pooled_speed_kmh"]
    is_pooled = ~np.isnan(pooled_kmh) & (facts.min_vehicles >= fewest)
    source = np.where(is_pooled, POOLED, HISTORY if is_known else DEFAULT).astype(np.uint8)
    return LiveView(facts, clock_s, np.where(is_pooled, pooled_kmh, typical_kmh), source, None, typical_kmh)


@lru_cache(maxsize=1)
def _published_hours(root: Path, day_type: str, version: str) -> tuple[Array, bool]:
    """The typical speeds as [hour, segment], and whether they rest on earlier days. If not, they are the limits."""
    segments = stored_segments(project := open_project(root))
    typical = load_typical(project, segments["segment_id"], day_type)
    return (typical.kmh, True) if typical else (np.tile(segments["speed_limit_kmh"].to_numpy(), (24, 1)), False)


def now_as_day(project: Project) -> PublishedDay:
    """The interval that holds this moment, in the shape that the exports take."""
    facts, view, segments = fresh_facts(project), stored_view(project), stored_segments(project)
    at = max(int(np.searchsorted(view.facts.edges_us[:-1], facts.now_us(), "right")) - 1, 0)
    start_us, settings = view.facts.edges_us[at], project.settings
    axes = DayAxes(
        Span(day_of(start_us, settings.timezone), settings.timezone, settings.interval_s, start_us, 1), segments
    )
    kmh, source, typical_kmh = (values[None, :, at] for values in (view.kmh, view.source, view.typical_kmh))
    band = view.band and (view.band[0][None, :, at], view.band[1][None, :, at])
    fewest = settings.publish.min_vehicles
    free_flow_kmh = (
        free_flow(project.store, axes, typical_kmh) if fewest == 1 else segments["speed_limit_kmh"].to_numpy()
    )
    return PublishedDay(axes, kmh, source, band, pl.DataFrame(), free_flow_kmh, fewest)


def stored_view(project: Project) -> LiveView:
    names = ["speed_kmh", "speed_low_kmh", "speed_high_kmh", "typical_speed_kmh", "source", "pooled_speed_kmh"]
    return live_view(project, *read_live(project.store, stored_segments(project)["segment_id"], names))
