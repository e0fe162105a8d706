"""The quickest path between places, by Dijkstra's method over turns, with speeds that change as the clock runs."""

import heapq
from typing import Any

import numpy as np

from stc_pipeline.answers.driving import Legs, SpeedTable, drive_on, row_at
from stc_pipeline.answers.places import Places, Turns
from stc_pipeline.core.compiled import Array, int64, kernel

# Keeps a path from turning back, unless that saves this long. It is no part of the time reported.
U_TURN_S = 60.0
# Likewise keeps it off a closed road, unless it starts or ends there, or there is no other way.
CLOSED_S = 36_000.0
# Shorter parts of a segment come of a point at a junction, and are left off a path.
SHORTEST_LEG_M = 0.5


@kernel
def _search(
    turns: Turns,
    table: SpeedTable,
    is_closed: Array,
    starts: Places,
    ends: Places,
    depart_s: float,
    first_row: int,
    parent: Array,
) -> tuple[float, int, int]:
    """The cost, the end reached, and the segment before it. A start is written as -1 - its number, as in `parent`."""
    least, best, heap = np.full(len(parent), np.inf), (np.inf, -1, 0), [(np.inf, 0, 0.0, 0)]
    is_end = np.zeros(len(parent), np.bool_)
    for end in range(len(ends.segment)):
        is_end[ends.segment[end]] = True
    for start in range(len(starts.segment)):
        segment, from_m, cost_s = starts.segment[start], starts.offset_m[start], starts.cost_s[start] - depart_s
        for end in range(len(ends.segment)):
            if ends.segment[end] == segment and ends.offset_m[end] >= from_m:
                clock_s = drive_on(table, segment, ends.offset_m[end] - from_m, depart_s, first_row)[0]
                if cost_s + clock_s + ends.cost_s[end] < best[0]:
                    best = (cost_s + clock_s + ends.cost_s[end], end, -1 - start)
        clock_s, row = drive_on(table, segment, turns.length_m[segment] - from_m, depart_s, first_row)
        least[segment], parent[segment] = cost_s + clock_s, -1 - start
        heapq.heappush(heap, (cost_s + clock_s, segment, clock_s, row))
    while heap[0][0] < best[0]:
        cost_s, segment, clock_s, row = heapq.heappop(heap)
        for at in range(turns.start[segment], turns.start[segment + 1] if cost_s <= least[segment] else 0):
            onto = int64(turns.onto[at])
            extra_s = cost_s - clock_s + (U_TURN_S if onto == turns.twin[segment] else 0.0)
            extra_s += CLOSED_S if is_closed[row, onto] else 0.0
            for end in range(len(ends.segment) if is_end[onto] else 0):
                if ends.segment[end] == onto:
                    total_s = extra_s + drive_on(table, onto, ends.offset_m[end], clock_s, row)[0] + ends.cost_s[end]
                    if total_s < best[0]:
                        best = (total_s, end, segment)
            later_s, later_row = drive_on(table, onto, turns.length_m[onto], clock_s, row)
            if extra_s + later_s < least[onto]:
                least[onto], parent[onto] = extra_s + later_s, segment
                heapq.heappush(heap, (extra_s + later_s, onto, later_s, later_row))
    return best


def quickest(
    turns: Turns,
    table: SpeedTable,
    starts: Places,
    ends: Places,
    depart_s: float,
    is_one_of_many: bool = False,
    is_closed: Array | None = None,
) -> tuple[float, int, Legs] | None:
    """Its cost, the number of its start, and the path. `is_closed` is shaped like the speeds.

    A few searches end sooner than the compiler would.
    """
    search: Any = _search
    parent = np.zeros(len(turns.length_m), np.int64)
    is_closed = np.zeros(table.kmh.shape, bool) if is_closed is None else is_closed
    arguments = (turns, table, is_closed, starts, ends, depart_s, row_at(table, depart_s), parent)
    cost_s, end, before = (search if is_one_of_many else getattr(search, "py_func", search))(*arguments)
    if end < 0:
        return None
    backwards = [ends.segment[end]]
    while before >= 0:
        backwards.append(before)
        before = parent[before]
    segment = np.array(backwards[::-1], np.int64)
    path = Legs(segment, np.zeros(len(segment)), turns.length_m[segment])
    path.from_m[0], path.to_m[-1] = starts.offset_m[-1 - before], ends.offset_m[end]
    return cost_s, -1 - before, path


def trimmed(path: Legs) -> Legs:
    driven = np.flatnonzero(path.metres >= SHORTEST_LEG_M)
    return Legs(*(values[driven[0] : driven[-1] + 1] if len(driven) else values[:0] for values in path))
