"""Roads from the shapes of a static GTFS feed: one way each, merged where routes share a street, and cut at stops."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import polars as pl
import pyproj
import shapely

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.network.formats.gtfs import has_table, placed, read_stops, read_table, read_trips
from stc_pipeline.network.roads import Array, Findings, as_roads, counted, wkb_of

# Shapes are followed in steps of at most this length.
STEP_M = 15.0
# A shape runs on a known street if it is within this distance of one of its points, and the cosine of the angle between
# their directions is at least this.
SAME_STREET_M, SAME_WAY = 14.0, 0.8
# A shape that leaves a street and is back on it within this many steps only cut a corner differently.
ASIDE_STEPS = 4
STOP_REACH_M = 50.0
# A longer straight piece comes of a point in the wrong place.
LONGEST_PIECE_M = 50_000.0
Ends = tuple[str | None, str | None]
"""The names of the stops before and after a piece of road."""


@dataclass
class _Streets:
    """A directed graph of points on the plane."""

    points: list[tuple[complex, complex]] = field(default_factory=list)
    """Each one's place and direction."""
    following: dict[int, list[int]] = field(default_factory=lambda: defaultdict(list))
    grid: dict[tuple[int, int], list[int]] = field(default_factory=lambda: defaultdict(list))

    def find(self, at: complex, way: complex, own: range) -> int | None:
        """The nearest point that is passed in the same direction, but none of those that the shape has just added."""
        x, y, best, found = int(at.real // SAME_STREET_M), int(at.imag // SAME_STREET_M), SAME_STREET_M, None
        for cell in product((x - 1, x, x + 1), (y - 1, y, y + 1)):
            for point in self.grid.get(cell, ()):
                place, direction = self.points[point]
                if abs(place - at) < best and (way / direction).real > SAME_WAY and point not in own:
                    best, found = abs(place - at), point
        return found

    def add(self, at: complex, way: complex) -> int:
        self.grid[int(at.real // SAME_STREET_M), int(at.imag // SAME_STREET_M)].append(len(self.points))
        self.points.append((at, way))
        return len(self.points) - 1

    def path(self, start: int, end: int, most_steps: int) -> list[int] | None:
        """The points after `start`, up to `end`."""
        paths = [[start]]
        for path in paths:
            if path[-1] == end:
                return path[1:]
            paths += [[*path, on] for on in self.following.get(path[-1], ()) if len(path) <= most_steps]
        return None

    def follow(self, places: list[complex]) -> list[int]:
        """The points that a shape passes. Those that are new join the graph."""
        ways = [(ahead - at) / abs(ahead - at) for at, ahead in pairwise(places)]
        passed: list[int] = []
        aside: list[tuple[complex, complex]] = []
        n_fresh = 0

        def lay(*points: int) -> None:
            for point in points:
                if passed and point not in self.following[passed[-1]]:
                    self.following[passed[-1]].append(point)
                passed.append(point)

        for at, way in zip(places, [*ways, ways[-1]], strict=True):
            if (found := self.find(at, way, range(len(self.points) - n_fresh, len(self.points)))) is None:
                aside.append((at, way))
                if len(aside) > ASIDE_STEPS:
                    lay(self.add(*aside.pop(0)))
                    n_fresh = min(n_fresh + 1, 4 * ASIDE_STEPS)
            elif found not in passed[-ASIDE_STEPS:]:
                known = self.path(passed[-1], found, len(aside) + 3 * ASIDE_STEPS) if passed else None
                lay(*(known or [*(self.add(*step) for step in aside), found]))
                aside, n_fresh = [], 0
        lay(*(self.add(*step) for step in aside))
        return passed


def read_shapes(path: Path, settings: NetworkSettings, findings: Findings) -> pl.DataFrame:
    if not has_table(path, "shapes.txt"):
        raise findings.error("it is a GTFS feed without shapes.txt", "Give a street map, and the feed as traces.gtfs")
    trips = read_trips(path).filter("is_on_road").select("trip_id", "shape_id")
    points = read_table(path, "shapes.txt", ["shape_id", "shape_pt_lon", "shape_pt_lat", "shape_pt_sequence"])
    points = placed(points, "shape_pt_").filter(pl.col("shape_id").is_in(trips["shape_id"].implode()))
    points = points.sort("shape_id", pl.col("shape_pt_sequence").cast(pl.Float64, strict=False), maintain_order=True)
    if points.is_empty():
        raise findings.error("none of its bus trips has a shape", "Give a street map, and the feed as traces.gtfs")
    plane = pyproj.Proj(proj="aeqd", lon_0=points["lon"].median(), lat_0=points["lat"].median(), ellps="WGS84")

    def projected(rows: pl.DataFrame) -> Array:
        x, y = plane(rows["lon"].to_numpy(), rows["lat"].to_numpy())
        return np.asarray(x + 1j * y)

    shapes = {str(name): projected(rows) for (name,), rows in points.partition_by("shape_id", as_dict=True).items()}
    wild = {name for name, at in shapes.items() if not (np.abs(np.diff(at)) < LONGEST_PIECE_M).all()}
    findings.warn_about(sorted(wild), "skipped, as a point of the shape lies far from the rest")
    served = read_table(path, "stop_times.txt", ["trip_id", "stop_id"]).join(trips, on="trip_id")
    served = served.select("shape_id", "stop_id").unique().join(read_stops(path), on="stop_id").sort("stop_id")
    stops = served.with_columns(pl.col("stop_name").fill_null(pl.col("stop_id"))).partition_by("shape_id", as_dict=True)
    streets, stop_at, names = _Streets(), dict[int, str](), dict[tuple[int, int], Ends]()
    # The longest first, so that short workings add nothing.
    for name in sorted(shapes.keys() - wild, key=lambda name: (-np.abs(np.diff(shapes[name])).sum(), name)):
        if len(places := _steps(shapes[name])) > 1:
            passed, its_stops = streets.follow(places), stops.get((name,), served.clear())
            calls = _calls(np.array([streets.points[point][0] for point in passed]), projected(its_stops), its_stops)
            stop_at |= {passed[at]: stop for at, stop in calls.items()}
            names = _names(passed, calls) | names
    findings.notes.insert(0, f"Format: GTFS, {counted(len(shapes), 'shape')} of bus routes")
    findings.is_of_routes = True
    chains = _chains(streets, set(stop_at))
    if not chains:
        return as_roads(pl.DataFrame()).clear()
    at = np.array([place for place, _ in streets.points])
    lonlat = np.column_stack(plane(at.real, at.imag, inverse=True)).round(7)
    lines = np.array([shapely.simplify(shapely.linestrings(lonlat[chain]), 5e-6) for chain in chains])
    # Nodes are named after their positions, so that ids stay the same when the next feed renumbers its shapes.
    node = [
        f"{lon:.7f},{lat:.7f},{math.degrees(np.angle(way)):.0f}"
        for (lon, lat), (_, way) in zip(lonlat, streets.points, strict=True)
    ]
    ends = [names.get((chain[0], chain[1]), (None, None)) for chain in chains]
    rows = {
        "from_node": [node[chain[0]] for chain in chains],
        "to_node": [node[chain[-1]] for chain in chains],
        "name": pl.Series([" to ".join(dict.fromkeys(filter(None, pair))) or None for pair in ends], dtype=pl.String),
        "from_stop": pl.Series([before for before, _ in ends], dtype=pl.String),
        "to_stop": pl.Series([after for _, after in ends], dtype=pl.String),
    }
    return as_roads(pl.DataFrame(rows).with_columns(wkb_of(lines), direction=pl.lit("forward"), label="from_node"))


def _steps(shape: Array) -> list[complex]:
    if len(shape) < 2 or not (line := shapely.linestrings(np.c_[shape.real, shape.imag])).length > STEP_M:
        return []
    places = shapely.get_coordinates(shapely.segmentize(shapely.simplify(line, 1.0), STEP_M)) @ [1, 1j]
    return list(places[np.abs(np.diff(places, prepend=np.inf)) > 0].tolist())


def _calls(passed: Array, places: Array, stops: pl.DataFrame) -> dict[int, str]:
    """By position along a shape, the name of the stop that it serves there."""
    metres = np.abs(places[:, None] - passed)
    found = zip(metres.argmin(axis=1).tolist(), metres.min(axis=1), stops["stop_name"], strict=True)
    return {at: name for at, aside_m, name in found if aside_m <= STOP_REACH_M}


def _names(passed: list[int], calls: dict[int, str]) -> dict[tuple[int, int], Ends]:
    """For each step, the stops before and after it."""
    names: dict[tuple[int, int], Ends] = {}
    for start, end in pairwise(sorted({0, *calls, len(passed) - 1}) if calls else ()):
        names |= dict.fromkeys(pairwise(passed[start : end + 1]), (calls.get(start), calls.get(end)))
    return names


def _chains(streets: _Streets, stops: set[int]) -> list[list[int]]:
    """The points from each stop, fork or merge to the next."""
    following = streets.following
    n_entering = Counter(point for points in following.values() for point in points)
    ends = stops | {at for at in range(len(streets.points)) if n_entering[at] != 1 or len(following[at]) != 1}
    chains, seen = [], set[int]()
    # A ring has no end, so any point that no chain has passed becomes one.
    for start in (*sorted(ends), *range(len(streets.points))):
        for on in following[start] if start not in seen else ():
            chain = [start, on]
            while chain[-1] not in ends and chain[-1] != start:
                chain.append(following[chain[-1]][0])
            seen.update(chain[1:-1])
            chains.append(chain)
        seen.add(start)
    return chains
