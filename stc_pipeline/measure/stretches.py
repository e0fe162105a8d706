"""Group the segments of a network in the ways that the layers of `stc_plus` work on."""

import numpy as np
import shapely

from stc_pipeline.core.compiled import Array
from stc_pipeline.network.graph import Roads
from stc_pipeline.network.links import LOWEST_LIMIT_MS, N_ENDINGS, build_links, road_types
from stc_pipeline.network.upstream import Pairs
from stc_pipeline.stc.fleet import constants as c
from stc_pipeline.stc.fleet.places import Joins, Places


def build_places(roads: Roads, pairs: Pairs) -> Places:
    graph, links = roads.graph, build_links(roads.graph)
    count = np.maximum(np.rint(links.length_m / c.STRETCH_M), 1)
    part = (links.start_m + graph.length_m / 2) / np.maximum(links.length_m / count, 1e-3)[links.link]
    stretch = _numbered((np.cumsum(count) - count)[links.link] + np.floor(part))
    segment_m, first = np.maximum(graph.length_m, 0.1), np.unique(stretch, return_index=True)[1]

    length_m = np.bincount(stretch, segment_m)
    ending = np.full(len(length_m), N_ENDINGS)
    ending[stretch[links.last]] = links.ending
    centres = np.array([np.bincount(stretch, axis * segment_m) / length_m for axis in roads.centres.T])
    centres -= centres.min(axis=1, keepdims=True)
    ends = [shapely.get_coordinates(shapely.get_point(roads.lines, end)) for end in (0, -1)]
    east, north = (np.bincount(stretch, axis) for axis in (ends[1] - ends[0]).T)
    compass = np.rint(np.arctan2(east, north) / (np.pi / 2)) % 4
    road_type, is_fast = road_types(roads)[first], graph.limit_ms[first] > c.FAST_MS
    junction, tile = _numbered(ending, np.digitize(length_m, c.LENGTH_CLASSES_M)), _numbered(*centres // c.TILE_M)
    by_stretch = {
        "city": _numbered(0 * first),
        "road_type": _numbered(road_type),
        "junction": junction,
        "type_and_junction": _numbered(road_type, junction),
        "district": _numbered(*centres // c.DISTRICT_M, road_type),
        "fast_or_slow": _numbered(is_fast),
        "tile": _numbered(tile, is_fast),
        "street": _numbered(tile, roads.street[first], road_type, compass),
    }
    groups = {name: group[stretch] for name, group in by_stretch.items()}
    groups |= {"stretch": stretch, "segment": np.arange(len(roads), dtype=np.int32)}
    free_pace = 1 / (np.maximum(graph.limit_ms, LOWEST_LIMIT_MS) * c.CRUISING_SHARE)
    segment_m, limit_kmh, free_pace = np.array([segment_m, roads.limit_kmh, free_pace], np.float32)
    return Places(segment_m, limit_kmh, free_pace, groups, _joins(stretch, segment_m, pairs))


def _numbered(*keys: Array) -> Array:
    """A number from 0 for each combination of whole numbers that occurs."""
    number = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        number = np.unique(number * (int(key.max()) + 1) + key.astype(np.int64), return_inverse=True)[1]
    return number.astype(np.int32)


def _joins(stretch: Array, segment_m: Array, pairs: Pairs) -> Joins:
    """Of the upstream pairs, the nearest for each two stretches that all but touch."""
    gap_m = pairs.distance_m - (segment_m[pairs.upstream] + segment_m[pairs.segment]) / 2
    rows = np.flatnonzero((gap_m < c.NEIGHBOUR_GAP_M) & (stretch[pairs.upstream] != stretch[pairs.segment]))
    rows = rows[np.argsort(gap_m[rows], kind="stable")]
    keys = stretch[pairs.segment[rows]].astype(np.int64) * len(stretch) + stretch[pairs.upstream[rows]]
    rows = rows[np.unique(keys, return_index=True)[1]]
    return Joins(pairs.upstream[rows], pairs.segment[rows])
