"""The road network as arrays. A segment is its row number in road_segments."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
import shapely

from stc_pipeline.core.compiled import Array

EQUATORIAL_RADIUS_M = 6_378_137.0
ECCENTRICITY_SQUARED = 0.00669438
KMH_PER_MS = 3.6
# Some maps draw the two directions of a street a lane or two apart.
TWIN_DISTANCE_M = 15.0
# The width of a road with fewer lanes is lost in the noise of the fixes. A motorway is taken to have this many.
LANE_M, WIDE_LANES = 3.5, 3
YARD_CLASSES = "(?i)^service$|parking|car.?park|driveway"


class Graph(NamedTuple):
    """`leaving[leaving_start[n]:leaving_start[n + 1]]` are the segments that leave node n; `entering` likewise."""

    tail: Array
    head: Array
    length_m: Array
    limit_ms: Array
    twin: Array
    """The same street in the other direction, or -1."""
    leaving_start: Array
    leaving: Array
    entering_start: Array
    entering: Array


@dataclass(frozen=True)
class Plane:
    """Metres east and north of a point, by the sinusoidal projection: cheap, and near true across a region."""

    lon: float
    lat: float

    def project(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        flattening = 1 - ECCENTRICITY_SQUARED * np.sin(np.radians(self.lat)) ** 2
        east_radius = EQUATORIAL_RADIUS_M / np.sqrt(flattening)
        north_radius = east_radius * (1 - ECCENTRICITY_SQUARED) / flattening
        east = lon - self.lon
        east -= 360 * np.rint(east / 360)
        return np.radians(east) * np.cos(np.radians(lat)) * east_radius, np.radians(lat - self.lat) * north_radius


@dataclass(frozen=True)
class Roads:
    ids: pl.Series
    graph: Graph
    plane: Plane
    lines: Array
    """Shapely lines on the plane."""
    centres: Array
    """[segment, 2]: the paper's central points, on the plane."""
    road_class: Array
    """A small integer for each class of road."""
    aside_m: Array
    """How far the middle of its outer lane may lie from its line."""
    is_tunnel: Array
    banned_turns: Array
    """Rows of a segment and one that may not be entered from it."""
    street: Array
    """A small integer for each name."""
    is_yard: Array
    """Whether it is a service road, a driveway or part of a car park."""

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def limit_kmh(self) -> Array:
        return self.graph.limit_ms * KMH_PER_MS


def build_roads(segments: pl.DataFrame) -> Roads:
    """From the rows of road_segments."""
    nodes = (pl.concat([segments["from_node"], segments["to_node"]]).rank("dense") - 1).to_numpy().astype(np.int32)
    tail, head = nodes[: len(segments)], nodes[len(segments) :]
    lines = shapely.from_wkb(segments["geometry"].to_numpy())
    lon, lat = shapely.get_coordinates(lines).T
    # The mean direction, so that a network across the antimeridian is centred on itself.
    plane = Plane(float(np.angle(np.exp(1j * np.radians(lon)).mean(), deg=True)), float(lat.mean()))
    lines = shapely.set_coordinates(lines, np.column_stack(plane.project(lon, lat)))
    centres = shapely.get_coordinates(shapely.line_interpolate_point(lines, 0.5, normalized=True))
    n_nodes = int(nodes.max()) + 1
    graph = Graph(
        tail,
        head,
        segments["length_m"].to_numpy().astype(np.float64),
        segments["speed_limit_kmh"].to_numpy() / KMH_PER_MS,
        _twins(tail, head, lines),
        *group_rows(tail, n_nodes),
        *group_rows(head, n_nodes),
    )
    road_class = (segments["road_class"].fill_null("").rank("dense") - 1).to_numpy().astype(np.int32)
    is_yard = segments["road_class"].cast(pl.String).str.contains(YARD_CLASSES).fill_null(False).to_numpy()
    return Roads(segments["segment_id"], graph, plane, lines, centres, road_class, *_details(segments), is_yard)


def _details(segments: pl.DataFrame) -> tuple[Array, Array, Array, Array]:
    unknown = {"name": pl.String(), "lanes": pl.Int32(), "is_tunnel": pl.Boolean(), "banned_turns": pl.List(pl.String)}
    rows = segments.with_columns(
        pl.lit(None, kind).alias(name) for name, kind in unknown.items() if name not in segments
    )
    lanes = pl.col("lanes").fill_null(pl.when(road_class="motorway").then(WIDE_LANES).otherwise(1))
    aside_m = rows.select(pl.when(lanes >= WIDE_LANES).then((lanes - 1) * LANE_M / 2).otherwise(0.0)).to_series()
    numbers = rows.select(pl.col("segment_id").cast(pl.String), "banned_turns").with_row_index()
    banned = numbers.select("index", segment_id="banned_turns").drop_nulls().explode("segment_id")
    pairs = banned.join(numbers, on="segment_id", maintain_order="left").select("index", "index_right").to_numpy()
    street = rows["name"].cast(pl.String).fill_null("").rank("dense").to_numpy().astype(np.int32)
    is_tunnel = rows["is_tunnel"].fill_null(False).to_numpy().copy()
    return aside_m.to_numpy().copy(), is_tunnel, pairs.astype(np.int64), street


def group_rows(keys: Array, n_keys: int) -> tuple[Array, Array]:
    """(start, rows) such that `rows[start[k]:start[k + 1]]` are the rows with key k, in order."""
    start = np.concatenate([[0], np.cumsum(np.bincount(keys, minlength=n_keys))]).astype(np.int64)
    return start, np.argsort(keys, kind="stable").astype(np.int32)


def _twins(tail: Array, head: Array, lines: Array) -> Array:
    ends = pl.DataFrame({"tail": tail, "head": head}).with_row_index("segment")
    back = ends.join(ends, left_on=["tail", "head"], right_on=["head", "tail"], suffix="_back")
    one, other = back.filter(pl.col("segment") != pl.col("segment_back"))["segment", "segment_back"].to_numpy().T
    # A third of the way along, not half, so that the two directions of a loop differ from two copies of it.
    apart = shapely.distance(
        shapely.line_interpolate_point(lines[one], 1 / 3, normalized=True),
        shapely.line_interpolate_point(lines[other], 2 / 3, normalized=True),
    )
    order = np.lexsort((other, -apart))
    order = order[apart[order] < TWIN_DISTANCE_M]
    twin = np.full(len(tail), -1, dtype=np.int32)
    twin[one[order]] = other[order]
    return twin
