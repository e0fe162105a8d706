"""Lay one set of directed lines on another, by shape and direction."""

from typing import NamedTuple

import numpy as np
import polars as pl
import shapely
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from stc_pipeline.network.geometry import on_globe
from stc_pipeline.network.roads import Array, wkb_of

SPACING_M = 4.0
# A centreline runs between the two halves of a divided road, so it can lie this far from both.
REACH_M = 25.0
# A difference in heading counts as distance: 45 degrees are nearly all of the reach, so cross streets never match.
METRES_A_RADIAN = 30.0
# A road belongs to the line that lies nearest to it, and to any other that is at most this much further away.
# That keeps a main road's speeds off a service road beside it.
SLACK_M = 4.0


class Overlay(NamedTuple):
    shared_m: csr_array
    """[line, road]: the metres of the line that lie on the road and run its way."""
    line_m: Array
    road_m: Array

    @property
    def found_share(self) -> Array:
        """By line: how much of it lies on some road."""
        return np.asarray(np.minimum(self.shared_m.sum(axis=1) / np.maximum(self.line_m, 1e-9), 1))


class _Samples(NamedTuple):
    points: Array
    """[sample, 6]: the place in metres from the Earth's centre, then the heading as metres."""
    line: Array
    metres: Array


def lay(lines: Array, roads: Array) -> Overlay:
    """Both are arrays of Shapely lines in longitude and latitude, drawn in the direction of travel."""
    line_m, road_m = _lengths_m(lines), _lengths_m(roads)
    # Most roads are drawn alike in two versions of a map. They need no search, and nothing else can claim them.
    same = pl.DataFrame(wkb_of(lines)).with_row_index("line")
    same = same.join(pl.DataFrame(wkb_of(roads)).with_row_index("road"), on="geometry").sort("line", "road")
    same_line, same_road = same.unique("line", keep="first", maintain_order=True)["line", "road"].to_numpy().T
    other_lines, other_roads = np.setdiff1d(range(len(lines)), same_line), np.setdiff1d(range(len(roads)), same_road)
    line, road, metres = _nearest(_sample(lines[other_lines]), _sample(roads[other_roads]))
    cells = np.concatenate([same_line, other_lines[line]]), np.concatenate([same_road, other_roads[road]])
    shared_m = csr_array((np.concatenate([line_m[same_line], metres]), cells), (len(lines), len(roads)))
    return Overlay(_without_slivers(shared_m, line_m, road_m), line_m, road_m)


def _steps(lines: Array) -> tuple[Array, Array, Array]:
    """The start and the vector of every straight piece, and its line."""
    lonlat, line = shapely.get_coordinates(lines, return_index=True)
    points = on_globe(lonlat)
    first = np.flatnonzero((line[1:] == line[:-1]) & (points[1:] != points[:-1]).any(axis=1))
    return points[first], points[first + 1] - points[first], line[first]


def _lengths_m(lines: Array) -> Array:
    _, vector, line = _steps(lines)
    return np.bincount(line, np.linalg.norm(vector, axis=1), len(lines))


def _sample(lines: Array) -> _Samples:
    start, vector, line = _steps(lines)
    length_m = np.linalg.norm(vector, axis=1)
    count = np.ceil(length_m / SPACING_M).astype(int)
    step = np.repeat(np.arange(len(count)), count)
    along = (np.arange(len(step)) - (np.cumsum(count) - count)[step] + 0.5) / count[step]
    heading = METRES_A_RADIAN * vector / length_m[:, None]
    points = np.hstack([start[step] + along[:, None] * vector[step], heading[step]])
    return _Samples(points, line[step], (length_m / count)[step])


def _nearest(lines: _Samples, roads: _Samples) -> tuple[Array, Array, Array]:
    """The line, road and metres of each sample that lies on a road."""
    distance_m, nearest = KDTree(roads.points).query(lines.points, distance_upper_bound=REACH_M)
    found = np.flatnonzero(np.isfinite(distance_m))
    nearest_line_m = KDTree(lines.points).query(roads.points[nearest[found]])[0]
    found = found[distance_m[found] <= nearest_line_m + SLACK_M]
    return lines.line[found], roads.line[nearest[found]], lines.metres[found]


def _without_slivers(shared_m: csr_array, line_m: Array, road_m: Array) -> csr_array:
    """A line's last sample or two may reach onto the road beyond its end."""
    pairs = shared_m.tocoo()
    is_real = pairs.data > np.minimum(2 * SPACING_M, np.minimum(line_m[pairs.row], road_m[pairs.col]) / 2)
    return csr_array((pairs.data[is_real], (pairs.row[is_real], pairs.col[is_real])), shared_m.shape)
