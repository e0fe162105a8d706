"""A typical week as Valhalla's predicted traffic: a CSV file for each tile, for valhalla_add_predicted_traffic."""

import json
import os
import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from shutil import rmtree
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import shapely
from scipy.fft import dct, idct

from stc_pipeline.answers.journeys import stored_segments
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import InputError, StcError
from stc_pipeline.network.overlay import lay
from stc_pipeline.network.roads import lines_of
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

# Edges are laid on segments by shape, so that the tiles need not come from the project's own map.
LEAST_SHARE_ON_ROADS = 0.7
EDGES_AT_ONCE = 2000
LOWEST_KMH, HIGHEST_KMH = 5, 140
# Valhalla's "constrained" speed is for these hours, and its "free flow" for the rest.
DAYTIME = slice(7, 19)
TILE_FILE = re.compile(r"\d(/\d{3})+\.csv")


class _Edge(NamedTuple):
    tile_file: str
    id: str
    shape: shapely.LineString


def export_week(project: Project, tiles: Path, out: Path) -> tuple[int, float]:
    """Returns the edges written, and the share of the network's length that lies on some of them."""
    out, segments = out.expanduser().resolve(), stored_segments(project)
    if out.exists() and not _is_earlier_export(out):
        raise InputError(out, "it holds something other than an earlier export", "Give --out a new folder")
    roads, paces = lines_of(segments), 1 / _weekday_and_weekend(project, segments["segment_id"]).T
    graph, box = _open_tiles(tiles.expanduser()), shapely.total_bounds(roads).tolist()
    edges = [edge for tile in baldr.get_tile_ids_from_bbox(*box) for edge in _edges(graph, tile, box)]
    # All levels at once: a side street must see that the main road beside it has an edge of its own.
    overlay = lay(np.array([edge.shape for edge in edges], object), roads)
    if not len(found := np.flatnonzero(overlay.found_share > LEAST_SHARE_ON_ROADS)):
        raise InputError(tiles, "no edge of these tiles lies on the project's roads", "Give the tiles of this place")
    with scratch_folder(out.parent) as scratch:
        for tile, group in groupby(found, lambda row: edges[row].tile_file):
            rows, file = list(group), (scratch / "new" / tile).with_suffix(".csv")
            file.parent.mkdir(parents=True, exist_ok=True)
            with file.open("w") as lines:
                for batch in np.array_split(rows, 1 + len(rows) // EDGES_AT_ONCE):
                    metres = overlay.shared_m[batch]
                    kmh = metres.sum(axis=1)[:, None] / (metres @ paces)
                    lines.writelines(_rows([edges[row].id for row in batch], kmh))
        rmtree(out, ignore_errors=True)
        (scratch / "new").rename(out)
    used = np.unique(overlay.shared_m[found].indices)
    return len(found), float(overlay.road_m[used].sum() / overlay.road_m.sum())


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


def _edges(graph: Any, tile: Any, box: list[float]) -> Iterator[_Edge]:
    """Each directed edge that starts or ends in the box, shortcuts too."""
    try:
        count = graph.get_graph_tile_header(tile).directededgecount
    except RuntimeError:  # no such tile
        return
    file, (west, south, east, north) = os.fspath(tile), box
    for number in range(count):
        shape = graph.get_edge_shape(GraphId(tile.tileid(), tile.level(), number))
        ends = (shape[0], shape[-1])
        if any(west - 1e-4 <= lon <= east + 1e-4 and south - 1e-4 <= lat <= north + 1e-4 for lon, lat in ends):
            yield _Edge(file, f"{tile.level()}/{tile.tileid()}/{number}", shapely.linestrings(shape))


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
