"""Links divided into short bins. They run from junction to junction, so a plain cut in a road changes none."""

from typing import NamedTuple

import numpy as np
import shapely

from stc_pipeline.core.compiled import Array
from stc_pipeline.network.graph import Roads
from stc_pipeline.network.links import LOWEST_LIMIT_MS, N_ENDINGS, build_links, road_types

BIN_M = 16.0
# Bins before a link's end at which the zones of its approach begin. The last is the open road.
APPROACH_BINS = (0, 1, 2, 3, 5, 8)
# More zones: the bin just after a junction, all of a link that has no more than SHORT_LINK_BINS, and by a bus stop.
EXIT, SHORT_LINK, BUS_STOP, N_ZONES = range(len(APPROACH_BINS), len(APPROACH_BINS) + 4)
# A bus stands within this of its stop along the road, and a stop is at most this far from the road's line.
STOP_REACH_M, STOP_ASIDE_M = 28.0, 40.0
SHORT_LINK_BINS = 2


class Bins(NamedTuple):
    origin: Array
    per_metre: Array
    """By segment: offset x on it lies in bin `origin + x * per_metre`, rounded down."""
    last: Array
    """By segment: the last bin of its link."""
    length_m: Array
    free_pace: Array
    """Seconds a metre at the limit."""
    link: Array
    road_type: Array
    """A number for each class of road and limit."""
    zone: Array
    """Where in its link the bin lies, and what the link meets at its end."""
    stops: tuple[Array, Array, Array]
    """Rows of a bin, a bus stop beside it, and the metres between them."""
    middles: Array
    stop_places: Array
    """By bin and by stop: the place on the plane, as x + iy. Without stops, both are empty."""


def build_bins(roads: Roads, stops_lonlat: Array | None = None) -> Bins:
    graph, links = roads.graph, build_links(roads.graph)
    count = np.maximum(np.rint(links.length_m / BIN_M), 1).astype(np.int64)
    first, size = np.cumsum(count) - count, np.maximum(links.length_m, 1e-3) / count
    link = np.repeat(np.arange(len(count)), count)
    origin = first[links.link] + links.start_m / size[links.link]
    order = np.argsort(origin, kind="stable")
    segment = order[np.searchsorted(origin[order], np.arange(len(link)) + 0.5, "right") - 1]
    to_end = (first + count - 1)[link] - np.arange(len(link))
    zone = np.searchsorted(APPROACH_BINS, to_end, "right") - 1
    zone[first] = EXIT
    zone[count[link] <= SHORT_LINK_BINS] = SHORT_LINK
    stops = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
    places = np.empty(0, complex), np.empty(0, complex)
    if stops_lonlat is not None:
        share = (np.arange(len(link)) + 0.5 - origin[segment]) * size[link] / graph.length_m[segment]
        middles = shapely.line_interpolate_point(roads.lines[segment], share.clip(0, 1), normalized=True)
        points = shapely.points(*roads.plane.project(*stops_lonlat.T))
        stops = _beside_stops(middles, points)
        places = shapely.get_coordinates(middles) @ [1, 1j], shapely.get_coordinates(points) @ [1, 1j]
        zone[stops[0]] = BUS_STOP
    return Bins(
        origin,
        1 / size[links.link],
        (first + count - 1)[links.link],
        size[link],
        1 / np.maximum(graph.limit_ms, LOWEST_LIMIT_MS)[segment],
        link.astype(np.int32),
        road_types(roads)[segment].astype(np.int32),
        (zone * N_ENDINGS + links.ending[link]).astype(np.int16),
        stops,
        *places,
    )


def _beside_stops(middles: Array, stops: Array) -> tuple[Array, Array, Array]:
    stop, at = shapely.STRtree(middles).query(stops, "dwithin", np.hypot(STOP_REACH_M, STOP_ASIDE_M))
    metres, aside_m = shapely.distance(stops[stop], middles[at]), np.full(len(stops), np.inf)
    np.minimum.at(aside_m, stop, metres)
    is_beside = (aside_m[stop] <= STOP_ASIDE_M) & (metres <= np.hypot(STOP_REACH_M, aside_m[stop]))
    return at[is_beside], stop[is_beside], metres[is_beside]
