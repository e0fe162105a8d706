"""The paper's matcher: the nearest tracking candidate within D_min, else the nearest segment in the grid cell."""

import math

import numpy as np

from stc_pipeline.core.compiled import Array, inlined, non_allocating_kernel
from stc_pipeline.matching.grid import DISTANCE, EAST, MAX_NEARBY, NORTH, OFFSET, SEGMENT, Grid, nearby, tracking_class
from stc_pipeline.matching.moves import MATCHED, OFF_NETWORK, Fixes, Matches, Rules, is_possible, move, rules_for
from stc_pipeline.network.graph import Graph
from stc_pipeline.network.routing.router import Router

# The two directions of a street are equally near. The paper is silent on this; the direction of travel decides.
TIE_BREAK_M = 0.01


def match_greedy(graph: Graph, grid: Grid, router: Router, rules: Rules, fixes: Fixes, out: Matches) -> None:
    _match(graph, grid, router, rules, fixes, np.empty((MAX_NEARBY, 7)), out)


@inlined
def _direction(fixes: Fixes, row: int, first: int, end: int) -> tuple[float, float]:
    if not math.isnan(fixes.heading_rad[row]):
        return math.sin(fixes.heading_rad[row]), math.cos(fixes.heading_rad[row])
    before = max(row - 1, first)
    after = min(before + 1, end - 1)
    east, north = fixes.x[after] - fixes.x[before], fixes.y[after] - fixes.y[before]
    length = max(math.hypot(east, north), 1e-9)
    return east / length, north / length


@non_allocating_kernel
def _match(graph: Graph, grid: Grid, router: Router, fleet: Rules, fixes: Fixes, places: Array, out: Matches) -> None:
    for vehicle in range(len(fixes.start) - 1):
        first, end, last = fixes.start[vehicle], fixes.start[vehicle + 1], -1
        rules = rules_for(fleet, fixes.period_s[vehicle])
        for row in range(first, end):
            seconds = fixes.time_s[row] - fixes.time_s[last] if last >= 0 else np.inf
            east, north = _direction(fixes, row, first, end)
            best, lowest = -1, np.inf
            for at in range(nearby(grid, fixes.x[row], fixes.y[row], places)):
                cost = places[at, DISTANCE] - TIE_BREAK_M * (east * places[at, EAST] + north * places[at, NORTH])
                if seconds > rules.max_gap_s or tracking_class(graph, out.segment[last], int(places[at, SEGMENT])) == 3:
                    cost += 2 * grid.radius_m
                if cost < lowest:
                    best, lowest = at, cost
            if best < 0:
                out.status[row] = OFF_NETWORK
                continue
            segment, offset = int(places[best, SEGMENT]), places[best, OFFSET]
            out.segment[row], out.offset_m[row], out.error_m[row] = segment, offset, places[best, DISTANCE]
            out.status[row] = MATCHED
            if last >= 0 and row - last <= 2:
                metres, _, turn, _ = move(graph, router, rules, out.segment[last], out.offset_m[last], segment, offset)
                straight = math.hypot(fixes.x[row] - fixes.x[last], fixes.y[row] - fixes.y[last])
                if is_possible(rules, metres, straight, seconds):
                    out.previous[row], out.step_m[row], out.is_along[row] = last, metres, turn < 0
            last = row
