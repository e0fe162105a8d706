"""Streets and drives laid out in metres east and north, for the tests of routing, matching and measuring."""

import tempfile
from dataclasses import dataclass
from datetime import date
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np
import polars as pl
import pyproj
import shapely
from hypothesis import strategies as st

from stc_pipeline.config.matching import MatchingSettings
from stc_pipeline.core.clock import US, DayGrid
from stc_pipeline.matching.match import match_day, prepare
from stc_pipeline.matching.passes import find_routes, steps_of
from stc_pipeline.measure.delays.learning import no_delays
from stc_pipeline.measure.timing import passes_and_calls
from stc_pipeline.network.graph import Graph, build_roads, group_rows

DAY = DayGrid(date(2024, 5, 6), "UTC", 80)
PLANE = pyproj.Proj(proj="aeqd", lon_0=13.4, lat_0=52.5, ellps="WGS84")


def lonlat(points):
    return np.column_stack(PLANE(*np.asarray(points, float).T, inverse=True))


def streets(one_way=None, two_way=None, limits=None):
    """Roads from lines by name, joined where their ends meet. The way back along `a` is `-a`."""
    lines = (one_way or {}) | (two_way or {}) | {f"-{name}": line[::-1] for name, line in (two_way or {}).items()}
    rows = [
        {
            "segment_id": name,
            "from_node": str(np.round(line[0]) + 0.0),
            "to_node": str(np.round(line[-1]) + 0.0),
            "length_m": shapely.LineString(line).length,
            "road_class": "street",
            "speed_limit_kmh": float((limits or {}).get(name.lstrip("-"), 50)),
            "geometry": shapely.LineString(lonlat(line)).wkb,
        }
        for name, line in lines.items()
    ]
    return build_roads(pl.DataFrame(rows))


def avenue(n, block_m, name="s", y=0):
    """The lines s0, s1 ... end to end, eastwards from x = 0."""
    return {f"{name}{at}": [(at * block_m, y), ((at + 1) * block_m, y)] for at in range(n)}


def blocks(n, block_m):
    """The lines of n by n blocks: `e12` runs east from junction (1, 2), and `n12` north from it."""
    return {
        f"{name}{x}{y}": [(x * block_m, y * block_m), ((x + east) * block_m, (y + north) * block_m)]
        for name, east, north in (("e", 1, 0), ("n", 0, 1))
        for x in range(n + 1 - east)
        for y in range(n + 1 - north)
    }


def instants(seconds):
    return pl.Series(DAY.start_us + np.rint(np.asarray(seconds) * US).astype(np.int64)).cast(pl.Datetime("us", "UTC"))


def records(seconds, points, vehicle="cab", speed_kmh=np.nan, heading_deg=np.nan):
    """Rows of raw_traces."""
    lon, lat = lonlat(points).T
    reported = {"speed_kmh": speed_kmh, "heading_deg": heading_deg}
    return pl.DataFrame({"recorded_at": instants(seconds), "lon": lon, "lat": lat}).with_columns(
        *(pl.Series(name, np.zeros(len(lon)) + value, pl.Float32).fill_nan(None) for name, value in reported.items()),
        vehicle_id=pl.lit(vehicle),
    )


def drive(plan, every_s=10, noise_m=0, seed=0, sensors=False, speed_ms=10, start_s=0, vehicle="cab"):
    """The records of a vehicle that follows `plan`: points to drive to, and between them seconds to stand."""
    places, times = [plan[0]], [0.0]
    for step in plan[1:]:
        is_wait = np.isscalar(step)
        times.append(times[-1] + (step if is_wait else np.hypot(*np.subtract(step, places[-1])) / speed_ms))
        places.append(places[-1] if is_wait else step)

    def place(at):
        return np.column_stack([np.interp(at, times, axis) for axis in np.transpose(places)])

    seconds, rng = np.arange(0, times[-1] + 1e-6, every_s), np.random.default_rng(seed)
    points = place(seconds) + rng.normal(0, noise_m, (len(seconds), 2))
    if not sensors:
        return records(start_s + seconds, points, vehicle)
    just_before = np.maximum(seconds - 0.01, 0)
    east, north = (place(just_before + 0.01) - place(just_before)).T * 100
    speed = np.hypot(east, north)
    # A standing receiver's heading wanders.
    heading = np.where(speed > 0, np.degrees(np.arctan2(east, north)), rng.uniform(0, 360, len(seconds)))
    return records(start_s + seconds, points, vehicle, 3.6 * speed, (heading + rng.normal(0, 3, len(seconds))) % 360)


@dataclass(frozen=True)
class Matched:
    points: pl.DataFrame
    passes: pl.DataFrame

    def of(self, vehicle):
        return Matched(self.points.filter(vehicle_id=vehicle), self.passes.filter(vehicle_id=vehicle))

    @property
    def route(self):
        return self.passes["segment_id"].to_list()

    @property
    def statuses(self):
        """In order, without repeats."""
        return [status for status, _ in groupby(self.points["status"])]

    @property
    def n_trips(self):
        has_step = self.points.filter(status="matched")["step_m"].is_not_null()
        return sum(now and not before for before, now in pairwise(has_step))

    @property
    def metres(self):
        return self.passes["distance_m"].sum()

    def seconds_on(self, segment_id):
        return self.passes.filter(segment_id=segment_id)["seconds"].sum()


def match(roads, *vehicles, **settings):
    matcher = prepare(roads, MatchingSettings(**settings))
    with tempfile.TemporaryDirectory() as scratch:
        (points,) = match_day(matcher, [pl.concat(vehicles).sort("vehicle_id", "recorded_at")], Path(scratch), 1)
    routes = find_routes(roads.graph, matcher.labels, steps_of(points)[0])
    passes, _ = passes_and_calls(no_delays(roads, matcher.labels, matcher.settings.gps_noise_m), points, routes)
    passes = passes.join(points["vehicle_id", "first_vehicle_id"].unique(), on="vehicle_id", maintain_order="left")
    passes = passes.with_columns(seconds=(pl.col("left_at") - pl.col("entered_at")).dt.total_microseconds() / US)
    return Matched(*(rows.with_columns(segment_id=roads.ids.gather(rows["segment"])) for rows in (points, passes)))


def graph_of(arcs, n_nodes):
    """From rows of (tail, head, metres, km/h)."""
    tail, head, length_m, limit_kmh = np.array(arcs, float).T.copy()
    tail, head, twin = tail.astype(np.int32), head.astype(np.int32), np.full(len(arcs), -1, np.int32)
    return Graph(tail, head, length_m, limit_kmh / 3.6, twin, *group_rows(tail, n_nodes), *group_rows(head, n_nodes))


@st.composite
def graphs(draw, max_nodes=9):
    """With loops, parallel segments, islands and, since lengths are round, many equally good routes."""
    n_nodes = draw(st.integers(2, max_nodes))
    node, metres = st.integers(0, n_nodes - 1), st.sampled_from([10, 50, 100, 150, 400, 3000])
    arcs = st.lists(st.tuples(node, node, metres, st.sampled_from([50, 50, 30, 110])), min_size=1, max_size=3 * n_nodes)
    return graph_of(draw(arcs), n_nodes)
