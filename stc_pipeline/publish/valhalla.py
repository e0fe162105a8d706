"""A typical week as Valhalla's predicted traffic: a CSV file for each tile, for valhalla_add_predicted_traffic."""

import json
import os
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from shutil import rmtree
from typing import Any

import numpy as np
import polars as pl
import shapely
from scipy.fft import dct, idct
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from stc_pipeline.answers.journeys import stored_segments
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import InputError, StcError
from stc_pipeline.network.graph import Roads, build_roads
from stc_pipeline.project import Project
from stc_pipeline.publish.typical import load_typical
from stc_pipeline.store.atomic import scratch_folder

try:
    import valhalla
    from valhalla.baldr import GraphId
    from valhalla.baldr import utils as baldr
except ImportError:
    raise StcError(
        'this export needs Python 3.12 or later and the valhalla extra: pip install ".[valhalla]".'
    ) from None

# Edges are laid on segments by shape, so that the tiles need not come from the project's own map. A point of an edge
# is on a segment within this distance, where a radian between their headings counts as HEADING_M.
SPACING_M, NEAR_M, HEADING_M = 5.0, 12.0, 20.0
LEAST_SHARE_ON_ROADS = 0.7
EDGES_AT_ONCE = 2000
LOWEST_KMH, HIGHEST_KMH = 5, 140
# Valhalla's "constrained" speed is for these hours, and its "free flow" for the rest.
DAYTIME = slice(7, 19)
TILE_FILE = re.compile(r"\d(/\d{3})+\.csv")


def export_week(project: Project, tiles: Path, out: Path) -> tuple[int, float]:
    """Returns the edges written, and the share of the network's length that lies on some of them."""
    out, segments = out.expanduser().resolve(), stored_segments(project)
    if out.exists() and not _is_earlier_export(out):
        raise InputError(out, "it holds something other than an earlier export", "Give --out a new folder")
    roads, paces = build_roads(segments), 1 / _weekday_and_weekend(project, segments["segment_id"]).T
    graph, (points, owner) = _open_tiles(tiles.expanduser()), _along(roads.lines)
    tree, is_used, n_edges = KDTree(points), np.zeros(len(roads), bool), 0
    box = shapely.total_bounds(shapely.from_wkb(segments["geometry"].to_numpy())).tolist()
    with scratch_folder(out.parent) as scratch:
        for tile in baldr.get_tile_ids_from_bbox(*box):
            edges, file = _edges(graph, tile, box), (scratch / "new" / os.fspath(tile)).with_suffix(".csv")
            while batch := dict(islice(edges, EDGES_AT_ONCE)):
                found, shares = _lay_on_roads(list(batch.values()), roads, tree, owner)
                if len(found):
                    file.parent.mkdir(parents=True, exist_ok=True)
                    with file.open("a") as lines:
                        lines.writelines(_rows([*map(list(batch).__getitem__, found)], 1 / (shares @ paces)))
                    is_used[shares.indices], n_edges = True, n_edges + len(found)
        if not n_edges:
            raise InputError(
                tiles, "no edge of these tiles lies on the project's roads", "Give the tiles of this place"
            )
        rmtree(out, ignore_errors=True)
        (scratch / "new").rename(out)
    return n_edges, float(roads.graph.length_m[is_used].sum() / roads.graph.length_m.sum())


def _is_earlier_export(folder: Path) -> bool:
    files = (file.relative_to(folder).as_posix() for file in folder.rglob("*") if not file.is_dir())
    return folder.is_dir() and all(map(TILE_FILE.fullmatch, files))


def _weekday_and_weekend(project: Project, ids: pl.Series) -> Array:
    """[48, segment]. A type of day that has not been built gets the other's quiet speed all day."""
    days = [load_typical(project, ids, day_type) for day_type in ("weekday", "weekend")]
    if not (known := [day.kmh for day in days if day]):
        raise StcError("typical_speeds has not been built on this network. Run `stc run` first.")
    quiet = np.broadcast_to(np.quantile(known[0], 0.85, axis=0), known[0].shape)
    return np.concatenate([day.kmh if day else quiet for day in days]).clip(LOWEST_KMH, HIGHEST_KMH)


def _open_tiles(tiles: Path) -> Any:
    if not tiles.exists():
        raise InputError(tiles, "there is no such file or folder", "Give --tiles Valhalla's tile folder or .tar")
    place = {"tile_dir" if tiles.is_dir() else "tile_extract": str(tiles.resolve())}
    try:
        return baldr.GraphUtils(json.dumps({"mjolnir": place, "logging": {"type": ""}}))
    except (RuntimeError, valhalla.ValhallaError) as error:
        raise InputError(tiles, f"Valhalla cannot read it ({error})", "Give its tile folder or .tar") from None


def _edges(graph: Any, tile: Any, box: list[float]) -> Iterator[tuple[str, Array]]:
    """The id and shape of each directed edge that starts or ends in the box, shortcuts too."""
    try:
        count = graph.get_graph_tile_header(tile).directededgecount
    except RuntimeError:  # no such tile
        return
    west, south, east, north = box
    for number in range(count):
        shape = graph.get_edge_shape(GraphId(tile.tileid(), tile.level(), number))
        ends = (shape[0], shape[-1])
        if any(west - 1e-4 <= lon <= east + 1e-4 and south - 1e-4 <= lat <= north + 1e-4 for lon, lat in ends):
            yield f"{tile.level()}/{tile.tileid()}/{number}", np.array(shape)


def _along(lines: Array) -> tuple[Array, Array]:
    """Points about evenly spaced on the lines, as (x, y, heading's x, heading's y), and the line of each."""
    points, owner = shapely.get_coordinates(shapely.segmentize(lines, SPACING_M), return_index=True)
    steps = np.diff(points, axis=0)
    length = np.hypot(*steps.T)
    at = np.flatnonzero((owner[1:] == owner[:-1]) & (length > 0))
    return np.column_stack([points[at] + steps[at] / 2, HEADING_M * steps[at] / length[at, None]]), owner[at]


def _lay_on_roads(shapes: list[Array], roads: Roads, tree: KDTree, owner: Array) -> tuple[Array, csr_array]:
    """Which shapes lie on the network, and [those, segment]: the share of each on each segment."""
    flat = np.column_stack(roads.plane.project(*np.concatenate(shapes).T))
    points, edge = _along(shapely.linestrings(flat, indices=np.repeat(np.arange(len(shapes)), [*map(len, shapes)])))
    distance_m, nearest = tree.query(points, distance_upper_bound=NEAR_M)
    is_on = np.isfinite(distance_m)
    n_on, n_all = (np.bincount(rows, minlength=len(shapes)) for rows in (edge[is_on], edge))
    shares = csr_array((1 / n_on[edge[is_on]], (edge[is_on], owner[nearest[is_on]])), (len(shapes), len(roads)))
    found = np.flatnonzero(n_on > LEAST_SHARE_ON_ROADS * n_all)
    return found, shares[found]


def _rows(edges: list[str], kmh: Array) -> Iterator[str]:
    """`kmh` is [edge, 48]. Valhalla's week starts on Sunday."""
    weekday, weekend = kmh[:, :24], kmh[:, 24:]
    weeks = _above_floor(
        np.repeat(np.hstack([weekend, *[weekday] * 5, weekend]), baldr.BUCKETS_PER_WEEK // 168, axis=1)
    )
    by_day, by_night = (
        1 / np.mean(1 / hours, axis=1) for hours in (weekday[:, DAYTIME], np.delete(weekday, DAYTIME, 1))
    )
    for edge, night, day, week in zip(edges, by_night, by_day, weeks, strict=True):
        coefficients = baldr.compress_speed_buckets(np.ascontiguousarray(week, np.float32))
        yield f"{edge},{night:.0f},{day:.0f},{baldr.encode_compressed_speeds(coefficients.tolist())}\n"


def _above_floor(weeks: Array) -> Array:
    """Valhalla keeps only a week's slow waves, which overshoot at a sharp jam. They must not fall to 0 there."""
    waves = idct(dct(weeks)[:, : baldr.COEFFICIENT_COUNT], n=weeks.shape[1])
    mean, lowest = waves.mean(axis=1, keepdims=True), waves.min(axis=1, keepdims=True)
    return np.asarray(mean + (waves - mean) * np.minimum((mean - LOWEST_KMH) / (mean - lowest + 1e-9), 1).clip(0))
