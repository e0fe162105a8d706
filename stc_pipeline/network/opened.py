"""Roads that the map has as under construction, and that the fleet plainly drives."""

import numpy as np
import shapely

from stc_pipeline.core.units import METRES_PER_DEGREE
from stc_pipeline.network.roads import Array

# A fix is evidence for an unbuilt road if it lies within ON_ROAD_M of it, and OTHER_ROAD_M from every open road.
ON_ROAD_M, OTHER_ROAD_M = 15.0, 20.0
FEWEST_VEHICLES = 3
# The fixes must lie along this share of the road. Vans that are parked at a building site do not.
ALONG_SHARE, PIECE_M = 0.5, 100.0


def driven_ways(unbuilt: dict[str, Array], open_lines: Array, vehicle: Array, lon: Array, lat: Array) -> list[str]:
    """The ids of the unbuilt roads that the fleet drives. `unbuilt` has each one's points, in degrees like the rest."""
    ids = [name for name, points in unbuilt.items() if len(points) > 1]
    if not ids:
        return []
    scale = METRES_PER_DEGREE * np.array([np.cos(np.radians(np.median(lat))), 1])
    lines = np.array([shapely.linestrings(unbuilt[name] * scale) for name in ids])
    fixes, tree = shapely.points(np.c_[lon, lat] * scale), shapely.STRtree(lines)
    fix, way = tree.query(fixes, "dwithin", ON_ROAD_M)
    others = shapely.STRtree(shapely.transform(open_lines, lambda points: points * scale))
    is_telling = ~np.isin(np.arange(len(fix)), others.query(fixes[fix], "dwithin", OTHER_ROAD_M)[0])
    fix, way = fix[is_telling], way[is_telling]
    piece, lengths_m = shapely.line_locate_point(lines[way], fixes[fix]) // PIECE_M, shapely.length(lines)
    n_vehicles, n_pieces = (
        np.bincount(np.unique(np.c_[way, values].astype(int), axis=0)[:, 0], minlength=len(ids))
        for values in (vehicle[fix], piece)
    )
    is_driven = (n_vehicles >= FEWEST_VEHICLES) & (n_pieces >= ALONG_SHARE * lengths_m / PIECE_M)
    # The short pieces that join such a road to the others are too near those to have fixes of their own.
    joined = tree.query(lines[is_driven], "dwithin", 1.0)[1]
    is_driven[joined[lengths_m[joined] < PIECE_M]] = True
    return [ids[at] for at in np.flatnonzero(is_driven)]
