"""Group the segments of a network into the stretches that `stc_plus` works on."""

import numpy as np

from stc_pipeline.network.graph import Roads, group_rows
from stc_pipeline.network.links import LOWEST_LIMIT_MS, N_ENDINGS, build_links, road_types
from stc_pipeline.stc.plus.fleet.stretches import Stretches, combined

STRETCH_M = 200.0
# A drive this long counts as a whole pass. Else no cell of a very long segment would ever hold one.
LONGEST_M = 1000.0
TILE_M = 500.0
# Free traffic cruises at about this share of the limit.
CRUISING_SHARE_OF_LIMIT = 0.85
LENGTH_CLASSES_M = (30, 70, 150, 400)


def build_stretches(roads: Roads) -> Stretches:
    graph, links = roads.graph, build_links(roads.graph)
    count = np.maximum(np.rint(links.length_m / STRETCH_M), 1)
    part = (links.start_m + graph.length_m / 2) / np.maximum(links.length_m / count, 1e-3)[links.link]
    stretch = np.unique((np.cumsum(count) - count)[links.link] + np.floor(part), return_inverse=True)[1]
    start, segments = group_rows(stretch, int(stretch.max()) + 1)
    segment_m, limit_ms = np.maximum(graph.length_m, 0.1), np.maximum(graph.limit_ms, LOWEST_LIMIT_MS)
    length_m = np.bincount(stretch, segment_m)
    ending = np.full(len(length_m), N_ENDINGS)
    ending[stretch[links.last]] = links.ending
    centres = np.column_stack([np.bincount(stretch, axis * segment_m) / length_m for axis in roads.centres.T])
    return Stretches(
        stretch.astype(np.int32),
        segment_m,
        limit_ms,
        start,
        segments,
        np.minimum(length_m, LONGEST_M),
        np.bincount(stretch, segment_m / limit_ms) / length_m / CRUISING_SHARE_OF_LIMIT,
        road_types(roads)[segments[start[:-1]]],
        ending * (len(LENGTH_CLASSES_M) + 1) + np.digitize(length_m, LENGTH_CLASSES_M),
        combined(*(np.floor((axis - axis.min()) / TILE_M).astype(np.int64) for axis in centres.T)),
    )
