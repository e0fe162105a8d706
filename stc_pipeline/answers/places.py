"""From a longitude and latitude to the places on the network that it may mean."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.ragged import spread
from stc_pipeline.network.graph import Roads, group_rows

Point = tuple[float, float]
FARTHEST_M = 200.0
# A road this much further than the nearest may still be the one meant, such as the other carriageway.
SLACK_M = 20.0
# Of those, a further one is taken only if it saves this much for each metre.
PENALTY_S_PER_M = 5.0


class Places(NamedTuple):
    segment: Array
    offset_m: Array
    cost_s: Array

    def only(self, at: int) -> "Places":
        return Places(*(values[at : at + 1] for values in self))


class Turns(NamedTuple):
    """`onto[start[n]:start[n + 1]]` may be entered from segment n."""

    start: Array
    onto: Array
    length_m: Array
    twin: Array


@dataclass(frozen=True)
class RoadFinder:
    roads: Roads

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.roads.lines)

    @cached_property
    def turns(self) -> Turns:
        graph, n = self.roads.graph, len(self.roads)
        before, at = spread(graph.leaving_start, graph.head)
        after = graph.leaving[at]
        is_lawful = ~np.isin(before * n + after, self.roads.banned_turns @ np.array([n, 1]))
        return Turns(group_rows(before[is_lawful], n)[0], after[is_lawful], graph.length_m, graph.twin)

    def places(self, point: Point, slack_m: float = SLACK_M) -> Places:
        if not (abs(point[0]) <= 180 and abs(point[1]) <= 90):
            raise StcError(f"{spelt(point)} is not a place on Earth. Write the longitude first, then the latitude.")
        spot, nearest_m = self._nearest(point)
        if nearest_m > FARTHEST_M:
            is_swapped = abs(point[0]) <= 90 and self._nearest(point[::-1])[1] <= FARTHEST_M
            fix = "Write the longitude first" if is_swapped else f"Choose a point within {FARTHEST_M:.0f} m of one"
            raise StcError(f"{spelt(point)} is {nearest_m:,.0f} m from the nearest road of the network. {fix}.")
        return self.places_near(spot, nearest_m, slack_m)

    def places_near(self, spot: shapely.Point, nearest_m: float = 0.0, slack_m: float = SLACK_M) -> Places:
        """`spot` is on the network's plane, `nearest_m` from a road."""
        segment = np.sort(self._tree.query(spot, "dwithin", nearest_m + slack_m))
        lines = self.roads.lines[segment]
        offset_m = shapely.line_locate_point(lines, spot, normalized=True) * self.roads.graph.length_m[segment]
        penalty_s = PENALTY_S_PER_M * SLACK_M / slack_m * (shapely.distance(lines, spot) - nearest_m)
        return Places(segment, np.nan_to_num(offset_m), penalty_s)

    def _nearest(self, point: Point) -> tuple[shapely.Point, float]:
        spot = shapely.points(np.column_stack(self.roads.plane.project(*np.array(point, float)[:, None])))[0]
        return spot, float(self._tree.query_nearest(spot, return_distance=True)[1][0])


def spelt(point: Point) -> str:
    return f"{point[0]},{point[1]}"
