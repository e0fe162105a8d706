"""Valhalla's tiles, with their edges laid on the project's roads."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import shapely
from scipy.sparse import csr_array

from stc_pipeline.core.errors import InputError, StcError
from stc_pipeline.network.overlay import lay
from stc_pipeline.network.roads import lines_of

try:
    import valhalla
    from valhalla.baldr import GraphId
    from valhalla.baldr import utils as baldr
except ImportError:
    raise StcError(
        'this export needs Python 3.12 or later and the valhalla extra: pip install ".[valhalla]".'
    ) from None

__all__ = ["LaidTiles", "Tile", "baldr", "lay_tiles", "valhalla"]

# Edges are laid on segments by shape, so that the tiles need not come from the project's own map.
LEAST_SHARE_ON_ROADS = 0.7


class Tile(NamedTuple):
    file: str
    level: int
    number: int
    n_edges: int


class LaidTiles(NamedTuple):
    tiles: list[Tile]
    """All that touch the network's box."""
    edges: list[tuple[Tile, int]]
    """Those that lie on the project's roads, tile by tile, with their numbers in the tile."""
    shared_m: csr_array
    """[edge, segment]."""
    road_share: float
    """The share of the network's length that lies on one of those edges."""


def lay_tiles(path: Path, segments: pl.DataFrame) -> LaidTiles:
    roads, graph = lines_of(segments), _open_tiles(path.expanduser())
    box = shapely.total_bounds(roads).tolist()
    tiles = list(_tiles(graph, box))
    edges = [(tile, *edge) for tile in tiles for edge in _edges(graph, tile, box)]
    # Match all levels of tiles at once, so that a side street is not matched to the main road that runs beside it.
    overlay = lay(np.array([shape for _, _, shape in edges], object), roads)
    if not len(found := np.flatnonzero(overlay.found_share > LEAST_SHARE_ON_ROADS)):
        raise InputError(path, "no edge of these tiles lies on the project's roads", "Give the tiles of this place")
    shared_m = csr_array(overlay.shared_m[found])
    share = float(overlay.road_m[np.unique(shared_m.indices)].sum() / overlay.road_m.sum())
    return LaidTiles(tiles, [edges[row][:2] for row in found], shared_m, share)


def _open_tiles(tiles: Path) -> Any:
    if not tiles.exists():
        raise InputError(tiles, "there is no such file or folder", "Give --tiles Valhalla's tile folder or .tar")
    place = {"tile_dir" if tiles.is_dir() else "tile_extract": str(tiles.resolve())}
    try:
        return baldr.GraphUtils(json.dumps({"mjolnir": place, "logging": {"type": ""}}))
    except (RuntimeError, valhalla.ValhallaError) as error:
        raise InputError(tiles, f"Valhalla cannot read it ({error})", "Give its tile folder or .tar") from None


def _tiles(graph: Any, box: list[float]) -> Iterator[Tile]:
    for tile in baldr.get_tile_ids_from_bbox(*box):
        try:
            yield Tile(
                os.fspath(tile), tile.level(), tile.tileid(), graph.get_graph_tile_header(tile).directededgecount
            )
        except RuntimeError:  # no such tile
            continue


def _edges(graph: Any, tile: Tile, box: list[float]) -> Iterator[tuple[int, shapely.LineString]]:
    """Each directed edge that starts or ends in the box, shortcuts too."""
    west, south, east, north = box
    for number in range(tile.n_edges):
        shape = graph.get_edge_shape(GraphId(tile.number, tile.level, number))
        ends = (shape[0], shape[-1])
        if any(west - 1e-4 <= lon <= east + 1e-4 and south - 1e-4 <= lat <= north + 1e-4 for lon, lat in ends):
            yield number, shapely.linestrings(shape)
