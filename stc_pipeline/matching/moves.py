"""How a vehicle can get from one place on the network to the next, and what the matchers share."""

from typing import NamedTuple

import numpy as np

from stc_pipeline.config.matching import LONGEST_GAP_S
from stc_pipeline.core.compiled import Array, inlined, int64, non_allocating_kernel
from stc_pipeline.network.graph import Graph
from stc_pipeline.network.routing.labels import HEAD, REFERENCE_SPEED_MS, TAIL
from stc_pipeline.network.routing.router import Router, route

MATCHED, PARKED, OFF_NETWORK, OUTLIER, OTHER_MODE, DUPLICATE = range(6)
STATUSES = ("matched", "parked", "off_network", "outlier", "other_mode", "duplicate")
# A silence is a tunnel if the vehicle came out where steady, nearly direct driving would put it.
# It must be unusual for the vehicle: were its ordinary steps judged so, only the fast ones would be kept.
TUNNEL_MAX_GAPS, TUNNEL_MIN_PERIODS = 3, 2.5
TUNNEL_MIN_SPEED_MS = 5.0
TUNNEL_MAX_DETOUR = 1.4
# How far, in units of GPS noise, two fixes may misstate the distance between them.
SLACK_SIGMAS = 6


class Fixes(NamedTuple):
    """Records in order of vehicle and time; vehicle v has rows `start[v]:start[v + 1]`."""

    start: Array
    time_s: Array
    x: Array
    y: Array
    speed_ms: Array
    heading_rad: Array
    period_s: Array
    """By vehicle: its usual time between records while it drives."""
    noise_m: Array = np.empty(0)
    """If not empty: each fix's own error along one axis, where that is above the fleet's."""


class Rules(NamedTuple):
    noise_m: float
    max_gap_s: float
    max_speed_ms: float
    gap_periods: float = 0.0
    shortest_tunnel_s: float = 0.0
    longest_tunnel_s: float = 0.0


class Matches(NamedTuple):
    """One row a record. `previous` is the row of the trip's record before it, or -1."""

    segment: Array
    offset_m: Array
    error_m: Array
    status: Array
    previous: Array
    step_m: Array
    is_along: Array
    """Whether the step stayed on one segment; only such a step may come out negative."""


def unmatched(n: int) -> Matches:
    offset, error, step = np.full((3, n), np.nan)
    segment, previous = np.full((2, n), -1, np.int64)
    return Matches(segment, offset, error, np.full(n, OUTLIER, np.uint8), previous, step, np.zeros(n, np.bool_))


@inlined
def rules_for(rules: Rules, period_s: float) -> Rules:
    """The fleet's rules, with the gap suited to one vehicle."""
    gap_s = max(rules.max_gap_s, min(rules.gap_periods * period_s, LONGEST_GAP_S))
    shortest_s, longest_s = TUNNEL_MIN_PERIODS * period_s, TUNNEL_MAX_GAPS * rules.max_gap_s
    return Rules(rules.noise_m, gap_s, rules.max_speed_ms, 0.0, shortest_s, longest_s)


@inlined
def move(
    graph: Graph, router: Router, rules: Rules, source: int, start_m: float, target: int, end_m: float
) -> tuple[float, float, int, int]:
    """Between two places: metres, typical limit in m/s, the segment after `source` and the one before `target`.

    The last two are -1 if the vehicle stays on its segment.
    """
    length, limit = graph.length_m[source], graph.limit_ms[source]
    # A small step backwards is noise, unless the segment is a ring and forwards is shorter.
    if source == target and start_m - end_m < min(SLACK_SIGMAS * rules.noise_m, _ring_half(graph, source)):
        return end_m - start_m, limit, -1, -1
    if graph.twin[source] == target:
        return abs(length * (1 - end_m / graph.length_m[target]) - start_m), limit, target, source
    metres, limit = length - start_m + end_m, max(limit, graph.limit_ms[target])
    leaves, joins = int64(router.arcs[source, HEAD]), int64(router.arcs[target, TAIL])
    if leaves == joins:
        return metres, limit, target, source
    between, cost, first, last = route(router, leaves, joins)
    if first < 0:
        return np.inf, limit, -1, -1
    return metres + between, max(limit, REFERENCE_SPEED_MS * (between / cost) ** 2), int64(first), int64(last)


@inlined
def _ring_half(graph: Graph, segment: int) -> float:
    return graph.length_m[segment] / 2 if graph.head[segment] == graph.tail[segment] else np.inf


@inlined
def is_possible(rules: Rules, metres: float, straight_m: float, seconds: float) -> bool:
    if metres > rules.max_speed_ms * seconds + SLACK_SIGMAS * rules.noise_m:
        return False
    return seconds <= rules.max_gap_s or (
        rules.shortest_tunnel_s < seconds <= rules.longest_tunnel_s
        and TUNNEL_MIN_SPEED_MS * seconds <= metres <= TUNNEL_MAX_DETOUR * straight_m
    )


@non_allocating_kernel
def settle_jitter(matches: Matches, run: Array, level: Array, weight: Array) -> None:
    """Make offsets rise along each stay on a segment, by isotonic regression, and correct the steps to suit.

    Dropping only the backward steps would turn a vehicle's jitter at a red light into distance driven.
    """
    count = 0
    last, last_shift = -1, 0.0
    for row in range(len(matches.segment) + 1):
        is_end = row == len(matches.segment)
        if not is_end and matches.segment[row] < 0:
            continue
        if count and (is_end or not matches.is_along[row]):
            pools = 0
            for at in range(count):
                level[pools], weight[pools] = matches.offset_m[run[at]], 1
                while pools and level[pools - 1] > level[pools]:
                    total = weight[pools - 1] + weight[pools]
                    level[pools - 1] += (level[pools] - level[pools - 1]) * weight[pools] / total
                    weight[pools - 1] = total
                    pools -= 1
                pools += 1
            at = 0
            for pool in range(pools):
                for _ in range(weight[pool]):
                    shift = level[pool] - matches.offset_m[run[at]]
                    matches.offset_m[run[at]] = level[pool]
                    if last >= 0 and matches.previous[run[at]] == last:
                        matches.step_m[run[at]] = max(matches.step_m[run[at]] + shift - last_shift, 0.0)
                    last, last_shift = run[at], shift
                    at += 1
            count = 0
        if not is_end:
            run[count] = row
            count += 1
