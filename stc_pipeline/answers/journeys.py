"""The quickest way between two places at a time of departure."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.answers.closures.stored import closed_cells, closures_met, live_spells, numbered, stored_spells
from stc_pipeline.answers.departures import (
    LIVE,
    Departure,
    live_speeds,
    parse_departure,
    speeds_between,
    typical_speeds,
)
from stc_pipeline.answers.driving import BETWEEN_PLACES, Legs, SpeedTable, expected_time, legs_of, row_at, time_and_band
from stc_pipeline.answers.places import Point, RoadFinder, spelt
from stc_pipeline.answers.search import quickest, trimmed
from stc_pipeline.core.clock import DAY_S, US
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import StcError
from stc_pipeline.network.graph import build_roads
from stc_pipeline.project import Project, open_project

# Departures within this time share one reading of the speeds, which at first reaches this far past the last.
BATCH_S, FIRST_REACH_S = 6 * 3600, 3600
# Up to this many routes times segments, the search runs uncompiled.
FEW_SEGMENTS = 150_000


@dataclass(frozen=True)
class Route:
    travel_time_s: float
    travel_time_low_s: float
    travel_time_high_s: float
    """Four of five drives between the two places should take between the low and the high time."""
    length_m: float
    segment_ids: list[str]
    streets: list[str]
    """Its named streets, in order."""
    expected_time_s: float = 0.0
    """The mean time of real drives between the two places, which seldom find the very quickest way."""
    closures_avoided: list[str] = field(default_factory=list)
    """The closed roads that it goes round."""
    closures_met: list[str] = field(default_factory=list)
    """The closed roads that it cannot go round. It is timed as if they were open."""


def route(project_dir: str | Path | None, origin: Point, destination: Point, depart: datetime | str) -> Route:
    """Points are (longitude, latitude). `depart` is a time, "now", or as in "weekday 08:00" one of a typical day."""
    (found,) = _routes(project_dir, [(origin, destination, depart)])
    if isinstance(found, StcError):
        raise found
    return found


def routes(project_dir: str | Path | None, trips: Iterable[tuple[Point, Point, datetime | str]]) -> list[Route | None]:
    """`route` for many trips at once. One with a point off the network, or with no way, gives None."""
    return [found if isinstance(found, Route) else None for found in _routes(project_dir, list(trips))]


def stored_segments(project: Project) -> pl.DataFrame:
    if project.store.read_record("road_segments") is None:
        raise StcError(f"{project.store.root}: road_segments has not been built. Run `stc run` first.")
    return project.store.read("road_segments")


def _routes(folder: str | Path | None, trips: list[tuple[Point, Point, datetime | str]]) -> list[Route | StcError]:
    project = open_project(Path(folder) if folder else None)
    departures, segments = [parse_departure(trip[2], project) for trip in trips], stored_segments(project)
    has_many, store = len(trips) * len(segments) > FEW_SEGMENTS, project.store
    fitted = store.read("trip_factors", None, ["factor", "ends_s"]).rows() if store.read_record("trip_factors") else []
    planner = _Planner(RoadFinder(build_roads(segments)), segments["name"], has_many, fitted[0] if fitted else ())
    batches, found = defaultdict(list), {}
    for number, departure in enumerate(departures):
        batches[departure.day, 0 if isinstance(departure.day, str) else departure.second // BATCH_S].append(number)
    for waiting in batches.values():
        reach_s = FIRST_REACH_S
        while waiting:
            traffic = _traffic(project, segments["segment_id"], [departures[number] for number in waiting], reach_s)
            for number in waiting:
                found[number] = planner.plan(*trips[number][:2], departures[number].second, traffic)
            waiting = [n for n in waiting if getattr(found[n], "travel_time_s", 0) > reach_s and reach_s < DAY_S]
            reach_s *= 3
    return [found[number] for number in range(len(trips))]


class _Traffic(NamedTuple):
    table: SpeedTable
    sd: Array
    spells: pl.DataFrame
    """Those of closed segments."""
    moments_us: Array
    """An instant within each row of the table."""

    def closures_on(self, path: Legs, depart_s: float) -> list[str]:
        if self.spells.is_empty():
            return []
        left_in = legs_of(self.table, path.segment, path.metres, depart_s)[1]
        entered_in = np.r_[row_at(self.table, depart_s), left_in][:-1]
        return closures_met(self.spells, path.segment, self.moments_us[entered_in])


def _traffic(project: Project, ids: pl.Series, departures: list[Departure], reach_s: float) -> _Traffic:
    day, seconds, store = departures[0].day, [departure.second for departure in departures], project.store
    if day == LIVE:
        speeds, spells, zero_us = live_speeds(project, ids), live_spells(store), 0
    elif isinstance(day, str):
        speeds, spells, zero_us = typical_speeds(project, ids, day), stored_spells(store, []), 0
    elif store.read_record("completed_speeds", day):
        speeds = speeds_between(project, ids, day, min(seconds), max(seconds) + reach_s)
        grid = project.grid(day)
        spells, zero_us = stored_spells(store, [grid, grid.shifted(1)]), grid.start_us
    else:
        fix = '`stc status` lists the days. For a typical one, depart at "weekday 08:00" or "weekend 08:00"'
        raise StcError(f"{day} has not been built. {fix}.")
    return _Traffic(*speeds, numbered(spells, ids), zero_us + (speeds[0].ends_s.astype(np.int64) - 1) * US)


@dataclass(frozen=True)
class _Planner:
    finder: RoadFinder
    names: pl.Series
    has_many: bool
    trip_factors: tuple[float, ...]

    def plan(self, origin: Point, destination: Point, depart_s: float, traffic: _Traffic) -> Route | StcError:
        table, sd = traffic.table, traffic.sd
        try:
            places = self.finder.places(origin), self.finder.places(destination)
        except StcError as error:
            return error
        search = partial(quickest, self.finder.turns, table, *places, float(depart_s), self.has_many)
        if (found := search()) is None:
            cause = f"the network has no lawful way from {spelt(origin)} to {spelt(destination)}"
            return StcError(f"{cause}. One of them may be on a one-way road that leaves the map; move it.")
        path, roads = trimmed(found[2]), self.finder.roads
        in_the_way = met = traffic.closures_on(path, depart_s)
        if in_the_way and (found := search(closed_cells(traffic.spells, traffic.moments_us, len(roads)))):
            path = trimmed(found[2])
            met = traffic.closures_on(path, depart_s)
        avoided = [name for name in in_the_way if name not in met]
        seconds, rows = legs_of(table, path.segment, path.metres, depart_s)
        times = time_and_band(
            seconds, sd[rows, path.segment], path.metres / roads.graph.limit_ms[path.segment], BETWEEN_PLACES
        )
        time_s, low_s, high_s, length_m = (round(float(value), 1) for value in (*times, path.metres.sum()))
        streets = [name for name, _ in groupby(filter(None, self.names.gather(path.segment).to_list()))]
        ids, expected_s = roads.ids.gather(path.segment).to_list(), round(expected_time(time_s, *self.trip_factors), 1)
        return Route(time_s, low_s, max(high_s, expected_s), length_m, ids, streets, expected_s, avoided, met)
