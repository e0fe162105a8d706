"""The paper's grid index: each cell lists the straight pieces of road that a fix in it could be on."""

import math
from typing import NamedTuple

import numpy as np
import shapely

from stc_pipeline.core.compiled import Array, inlined, non_allocating_kernel
from stc_pipeline.network.graph import Graph, Roads

MAX_NEARBY = 256
# Columns of a piece: its start, unit direction and length on the plane, its offset, and true metres per plane metre.
_X, _Y, _EAST, _NORTH, _LENGTH, _OFFSET, _SCALE = range(7)
# Columns of a nearby place.
SEGMENT, OFFSET, DISTANCE, X, Y, EAST, NORTH = range(7)


class Grid(NamedTuple):
    """Cells are hashed into buckets, so that memory follows the roads and not the area around them."""

    cell_m: float
    radius_m: float
    start: Array
    listed: Array
    pieces: Array
    piece_segment: Array
    aside_m: Array
    """By segment, as in `Roads`; `is_tunnel` likewise."""
    is_tunnel: Array


def build_grid(roads: Roads, radius_m: float) -> Grid:
    points, segment = shapely.get_coordinates(roads.lines, return_index=True)
    delta = np.diff(points, axis=0)
    length = np.hypot(*delta.T)
    is_piece = (segment[1:] == segment[:-1]) & (length > 0)
    origin, delta, length, segment = points[:-1][is_piece], delta[is_piece], length[is_piece], segment[1:][is_piece]
    scale = roads.graph.length_m[segment] / np.bincount(segment, length)[segment]
    before = np.cumsum(length) - length
    offset = (before - before[np.searchsorted(segment, segment)]) * scale
    pieces = np.column_stack([origin, delta / length[:, None], length, offset, scale])

    cell_m = max(radius_m, 25.0)
    n_buckets = 1 << int(np.ceil(np.log2(length.sum() / cell_m * 4 + 1024)))
    start = np.zeros(n_buckets + 1, np.int64)
    grid = Grid(
        cell_m, radius_m, start, np.empty(0, np.int32), pieces, segment.astype(np.int32), roads.aside_m, roads.is_tunnel
    )
    _list_pieces(grid, start[1:])
    np.cumsum(start, out=start)
    grid = grid._replace(listed=np.empty(start[-1], np.int32))
    _list_pieces(grid, start[:-1].copy())
    return grid


@inlined
def _bucket(grid: Grid, column: int, row: int) -> int:
    return (column * 73_856_093 + row * 19_349_663) & (len(grid.start) - 2)


@inlined
def _nearest(piece: Array, x: float, y: float) -> tuple[float, float]:
    """(distance along the piece, squared distance from it)."""
    east, north = x - piece[_X], y - piece[_Y]
    along = min(max(east * piece[_EAST] + north * piece[_NORTH], 0.0), piece[_LENGTH])
    return along, (east - along * piece[_EAST]) ** 2 + (north - along * piece[_NORTH]) ** 2


@non_allocating_kernel
def _list_pieces(grid: Grid, cursor: Array) -> None:
    """Count each bucket's pieces into `cursor` and, once `grid.listed` has room, list them."""
    reach = grid.radius_m + grid.cell_m * 0.7072
    for number in range(len(grid.pieces)):
        piece = grid.pieces[number]
        end_x, end_y = piece[_X] + piece[_EAST] * piece[_LENGTH], piece[_Y] + piece[_NORTH] * piece[_LENGTH]
        left, right = min(piece[_X], end_x) - grid.radius_m, max(piece[_X], end_x) + grid.radius_m
        low, high = min(piece[_Y], end_y) - grid.radius_m, max(piece[_Y], end_y) + grid.radius_m
        for column in range(math.floor(left / grid.cell_m), math.floor(right / grid.cell_m) + 1):
            for row in range(math.floor(low / grid.cell_m), math.floor(high / grid.cell_m) + 1):
                if _nearest(piece, (column + 0.5) * grid.cell_m, (row + 0.5) * grid.cell_m)[1] <= reach**2:
                    bucket = _bucket(grid, column, row)
                    if len(grid.listed):
                        grid.listed[cursor[bucket]] = number
                    cursor[bucket] += 1


@inlined
def nearby(grid: Grid, x: float, y: float, places: Array) -> int:
    """Fill `places` with the closest point of each segment within the radius; returns how many there are.

    A hairpin or a loop that passes the fix twice gives a place for each pass. If `places` is full, the nearest stay.
    """
    bucket = _bucket(grid, math.floor(x / grid.cell_m), math.floor(y / grid.cell_m))
    count, last = 0, 0
    for at in range(grid.start[bucket], grid.start[bucket + 1]):
        piece = grid.pieces[grid.listed[at]]
        along, squared = _nearest(piece, x, y)
        if squared > grid.radius_m**2:
            continue
        segment, distance = grid.piece_segment[grid.listed[at]], math.sqrt(squared)
        offset = piece[_OFFSET] + along * piece[_SCALE]
        place = places[last]
        if count and place[SEGMENT] == segment and offset - place[OFFSET] < 1.5 * (distance + place[DISTANCE]) + 5:
            if distance >= place[DISTANCE]:
                continue
        elif count < len(places):
            last, count = count, count + 1
        else:
            for other in range(count):
                if places[other, DISTANCE] > places[last, DISTANCE]:
                    last = other
            if distance >= places[last, DISTANCE]:
                continue
        place = places[last]
        place[SEGMENT], place[OFFSET], place[DISTANCE] = segment, offset, distance
        place[X], place[Y] = piece[_X] + along * piece[_EAST], piece[_Y] + along * piece[_NORTH]
        place[EAST], place[NORTH] = piece[_EAST], piece[_NORTH]
    return count


@inlined
def tracking_class(graph: Graph, previous: int, segment: int) -> int:
    """The paper's tracking candidates: 0 the same segment, 1 an outward neighbour, 2 one of theirs, 3 any other."""
    if segment == previous:
        return 0
    node = graph.head[previous]
    if graph.tail[segment] == node:
        return 1
    for slot in range(graph.leaving_start[node], graph.leaving_start[node + 1]):
        if graph.head[graph.leaving[slot]] == graph.tail[segment]:
            return 2
    return 3
