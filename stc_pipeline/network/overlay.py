"""Lay one set of directed lines on another, by shape and direction."""

from typing import NamedTuple

import numpy as np
import polars as pl
import scipy
import shapely

from stc_pipeline.network.geometry import EARTH_RADIUS_M, on_globe
from stc_pipeline.network.roads import Array, wkb_of

SPACING_M = 4.0
# A centreline runs between the two halves of a divided road, so it can lie this far from both.
REACH_M = 25.0
# A difference in heading counts as distance. 45 degrees use up nearly all of REACH_M, so cross streets never match.
METRES_A_RADIAN = 30.0
# A road belongs to the line that lies nearest to it, and to any other that is at most this much further away.
# That keeps a main road's speeds off a service road beside it.
SLACK_M = 4.0
SLIVER_M = 2 * SPACING_M
BLOCK_DEGREES = 0.05


class Overlay(NamedTuple):
    shared_m: "scipy.sparse.csr_array"
    """[line, road]: the metres of the line that lie on the road and run its way."""
    line_m: Array
    road_m: Array

    @property
    def found_share(self) -> Array:
        """For each line, the share of its length that lies on some road."""
        return np.asarray(np.minimum(self.shared_m.sum(axis=1) / np.maximum(self.line_m, 1e-9), 1))


class _Samples(NamedTuple):
    points: Array
    """[sample, 6]: the place in metres from the Earth's centre, then the heading as metres."""
    line: Array
    metres: Array


def lay(lines: Array, roads: Array) -> Overlay:
    """Both are arrays of Shapely lines in longitude and latitude, drawn in the direction of travel.

    A line may have several parts, or be None. Lines may overlap. Of roads that are drawn alike, the first is used.
    """
    (lines, line_m), (roads, road_m) = _measured(lines), _measured(roads)
    distinct = pl.DataFrame(wkb_of(roads)).with_row_index("road").unique("geometry", keep="first", maintain_order=True)
    # Most roads are drawn alike in two versions of a map, and need no search.
    same = pl.DataFrame(wkb_of(lines)).with_row_index("line").join(distinct, on="geometry")
    same_line, same_road = same["line", "road"].to_numpy().T
    found = [(same_line, same_road, line_m[same_line])]
    usable = distinct["road"].to_numpy()
    road_tree, line_tree = shapely.STRtree(roads[usable]), shapely.STRtree(lines)
    for block in _blocks(lines, np.setdiff1d(np.flatnonzero(line_m), same_line)):
        near_roads, rivals = (
            usable[_near(road_tree, lines[block], REACH_M)],
            _near(line_tree, lines[block], 2 * REACH_M),
        )
        line, road, metres = _nearest(_sample(lines[block]), _sample(roads[near_roads]), _sample(lines[rivals]))
        pairs = scipy.sparse.csr_array((metres, (line, road)), (len(block), len(near_roads))).tocoo()
        found.append((block[pairs.row], near_roads[pairs.col], pairs.data))
    line, road, metres = map(np.concatenate, zip(*found, strict=True))
    # A line that is not on the map may still touch the end of a road with its last sample or two.
    is_sliver = metres <= np.minimum(SLIVER_M, np.minimum(line_m[line], road_m[road]) / 2)
    is_kept = ~is_sliver | (np.bincount(line, metres, len(lines)) > line_m / 2)[line]
    return Overlay(
        scipy.sparse.csr_array((metres[is_kept], (line[is_kept], road[is_kept])), (len(lines), len(roads))),
        line_m,
        road_m,
    )


def _measured(lines: Array) -> tuple[Array, Array]:
    """The lines, with None for those without a length, and their lengths."""
    lines = np.asarray(lines, object)
    _, vector, line = _steps(lines)
    length_m = np.bincount(line, np.linalg.norm(vector, axis=1), len(lines)).astype(float)
    return np.where(length_m > 0, lines, np.array(None)), length_m


def _blocks(lines: Array, rows: Array) -> list[Array]:
    """The rows in groups of neighbours, so that a whole region is never sampled at once."""
    corners = pl.DataFrame(shapely.bounds(lines[rows])[:, :2] // BLOCK_DEGREES, ["x", "y"], orient="row")
    return [block["row"].to_numpy() for block in corners.with_columns(row=rows).partition_by("x", "y")]


def _near(tree: shapely.STRtree, lines: Array, metres: float) -> Array:
    """The rows of the tree that may be this close to any of the lines."""
    west, south, east, north = shapely.bounds(lines).T
    up = np.degrees(metres / EARTH_RADIUS_M)
    across = up / np.cos(np.radians(np.maximum(np.abs(south), np.abs(north))))
    return np.unique(tree.query(shapely.box(west - across, south - up, east + across, north + up))[1])


def _steps(lines: Array) -> tuple[Array, Array, Array]:
    """The start and the vector of every straight piece, and its line."""
    parts, line = shapely.get_parts(lines, return_index=True)
    lonlat, part = shapely.get_coordinates(parts, return_index=True)
    points = on_globe(lonlat)
    first = np.flatnonzero((part[1:] == part[:-1]) & (points[1:] != points[:-1]).any(axis=1))
    return points[first], points[first + 1] - points[first], line[part[first]]


def _sample(lines: Array) -> _Samples:
    start, vector, line = _steps(lines)
    length_m = np.linalg.norm(vector, axis=1)
    count = np.ceil(length_m / SPACING_M).astype(int)
    step = np.repeat(np.arange(len(count)), count)
    along = (np.arange(len(step)) - (np.cumsum(count) - count)[step] + 0.5) / count[step]
    heading = METRES_A_RADIAN * vector / length_m[:, None]
    points = np.hstack([start[step] + along[:, None] * vector[step], heading[step]])
    return _Samples(points, line[step], (length_m / count)[step])


def _nearest(lines: _Samples, roads: _Samples, rivals: _Samples) -> tuple[Array, Array, Array]:
    """The line, road and metres of each sample that lies on a road. `rivals` are the lines that may claim it too."""
    distance_m, nearest = scipy.spatial.KDTree(roads.points).query(lines.points, distance_upper_bound=REACH_M)
    found = np.flatnonzero(np.isfinite(distance_m))
    nearest_line_m = scipy.spatial.KDTree(rivals.points).query(roads.points[nearest[found]])[0]
    found = found[distance_m[found] <= nearest_line_m + SLACK_M]
    return lines.line[found], roads.line[nearest[found]], lines.metres[found]
