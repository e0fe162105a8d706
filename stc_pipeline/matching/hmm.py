"""The hidden-Markov matcher: a beam search for each vehicle's cheapest explanation of its fixes.

Costs are negative log-likelihoods, after Newson and Krumm (ACM GIS 2009). Skipping a fix and starting a new trip
are moves with a price like any other, so one wild fix or a hole in the map never loses what lies around it.
"""

import math
from typing import NamedTuple

import numpy as np

from stc_pipeline.compiled import Array, inlined, int64, leaf
from stc_pipeline.matching.grid import (
    DISTANCE,
    EAST,
    MAX_NEARBY,
    NORTH,
    OFFSET,
    SEGMENT,
    Grid,
    X,
    Y,
    nearby,
    tracking_class,
)
from stc_pipeline.matching.moves import MATCHED, OFF_NETWORK, Fixes, Matches, Rules, is_possible, move
from stc_pipeline.network.graph import Graph
from stc_pipeline.network.routing import Router

MAX_CANDIDATES = 12
MAX_LIVE = 16
BEAM = 11.0
SKIP_COST = 9.0
NEW_TRIP_COST = 14.0
# Less than a skip, or a vehicle that seldom reports would lose every other record.
TRIP_AFTER_SILENCE_COST = 5.0
U_TURN_COST = 4.0
WRONG_HEADING_COST = 6.0
TRACKED_BONUS = 3.0
# Errors of fixes closer together than this are mostly the same error, so each counts for less.
INDEPENDENT_AFTER_S = 5.0
# Several fixes in a row may be skipped only within this time; beyond it the vehicle really left the map.
BURST_S = 30.0
STANDING_MS = 1.0
STOP_LINE_M = 15.0
# Columns of a state: a place for one record, and the cheapest way to it.
_ROW, _SEGMENT, _OFFSET, _ERROR, _X, _Y, _BACK, _STEP, _ALONG = range(9)


class _Work(NamedTuple):
    places: Array
    fit: Array
    """Cost of each place, given the fix alone."""
    order: Array
    rank: Array
    states: Array
    live: Array
    """[2, MAX_LIVE] states in the beam, for this record and the next, cheapest first."""
    score: Array


def match_hmm(graph: Graph, grid: Grid, router: Router, rules: Rules, fixes: Fixes, out: Matches) -> None:
    longest = int(np.diff(fixes.start).max(initial=0))
    work = _Work(
        np.empty((MAX_NEARBY, 7)),
        np.empty(MAX_NEARBY),
        np.empty(MAX_CANDIDATES, np.int64),
        np.empty(MAX_CANDIDATES),
        np.empty((longest * MAX_CANDIDATES + 1, 9)),
        np.empty((2, MAX_LIVE), np.int64),
        np.empty((2, MAX_LIVE)),
    )
    _match(graph, grid, router, rules, fixes, work, out)


@inlined
def _insert(items: Array, keys: Array, count: int, item: int, key: float) -> int:
    """Keep the cheapest few in order; returns the new count."""
    if count == len(items) and key >= keys[count - 1]:
        return count
    at = min(count, len(items) - 1)
    while at and keys[at - 1] > key:
        items[at], keys[at] = items[at - 1], keys[at - 1]
        at -= 1
    items[at], keys[at] = item, key
    return min(count + 1, len(items))


@inlined
def _choose_candidates(graph: Graph, rules: Rules, fixes: Fixes, row: int, work: _Work, found: int, last: int) -> int:
    """Price each nearby place and keep the best in `work.order`, favouring those tracked from segment `last`."""
    speed, heading = fixes.speed_ms[row], fixes.heading_rad[row]
    has_heading = not math.isnan(heading)
    east, north = (math.sin(heading), math.cos(heading)) if has_heading else (0.0, 0.0)
    # A standing receiver's heading is its last one at best.
    trust = 0.5 if math.isnan(speed) else min(0.2 + speed / 4, 1.0)
    count = int64(0)
    for at in range(found):
        place = work.places[at]
        segment = int(place[SEGMENT])
        sigmas = place[DISTANCE] / rules.noise_m
        # Gaussian near the road, exponential beyond: urban GPS errors have long tails.
        cost = 0.5 * sigmas**2 if sigmas < 2 else 2 * sigmas - 2
        if has_heading:
            turn = 1 - east * place[EAST] - north * place[NORTH]
            cost += trust * WRONG_HEADING_COST * turn / (turn + 0.5)
        if speed > 1.3 * graph.limit_ms[segment]:
            cost += min(3 * (speed / graph.limit_ms[segment] - 1.3), 3.0)
        elif speed < STANDING_MS and place[OFFSET] < min(STOP_LINE_M, graph.length_m[segment] / 2):
            cost += 1.5  # Vehicles wait before a junction, seldom just after it.
        work.fit[at] = cost
        if found > MAX_CANDIDATES and last >= 0 and tracking_class(graph, last, segment) < 3:
            cost -= TRACKED_BONUS
        count = _insert(work.order, work.rank, count, at, cost)
    return count


@inlined
def _step_cost(rules: Rules, metres: float, straight_m: float, seconds: float, limit: float, speed: float) -> float:
    """The price of a step's detour, speeding and disagreement with the mean reported `speed`."""
    if metres < 0:
        return -metres / (2 * rules.noise_m) * min(seconds / INDEPENDENT_AFTER_S + 0.3, 1.0)
    cost = max(metres - straight_m, 0.0) / (2 * rules.noise_m + 1.5 * seconds)
    allowed = 1.3 * limit * seconds + 3 * rules.noise_m
    if metres > allowed:
        cost += 4 * (metres / allowed - 1)
    if not math.isnan(speed):
        # What happened between two reports is less certain the longer the gap.
        cost += min(abs(metres - speed * seconds) / (2 * rules.noise_m + seconds * (1 + 0.1 * seconds)), 3.0)
    return cost


@inlined
def _new_trip(work: _Work, now: int, n_live: int, woke: int, all_skipped: float) -> tuple[float, int]:
    """The cheapest way to begin a trip here, and the state before it. Row `woke` ended the last long silence."""
    best, back = all_skipped, -1
    for slot in range(n_live):
        at = work.live[now, slot]
        cost = work.score[now, slot] + (TRIP_AFTER_SILENCE_COST if work.states[at, _ROW] < woke else NEW_TRIP_COST)
        if cost < best:
            best, back = cost, at
    return best, back


@inlined
def _reach(
    graph: Graph,
    router: Router,
    rules: Rules,
    fixes: Fixes,
    work: _Work,
    now: int,
    n_live: int,
    at: int,
    best: float,
    ceiling: float,
) -> float:
    """Link state `at` to the live state that reaches it most cheaply, if any does below `best` and `ceiling`."""
    state = work.states[at]
    row = int(state[_ROW])
    for slot in range(n_live):
        if work.score[now, slot] >= min(best, ceiling):
            break
        source = work.states[work.live[now, slot]]
        before = int(source[_ROW])
        seconds = fixes.time_s[row] - fixes.time_s[before]
        if row - before > 2 and seconds > BURST_S:
            continue
        metres, limit, u_turns, is_along = move(
            graph, router, rules, int(source[_SEGMENT]), source[_OFFSET], int(state[_SEGMENT]), state[_OFFSET]
        )
        straight = math.sqrt((state[_X] - source[_X]) ** 2 + (state[_Y] - source[_Y]) ** 2)
        if not is_possible(rules, metres, straight, seconds):
            continue
        speed = (fixes.speed_ms[row] + fixes.speed_ms[before]) / 2
        cost = work.score[now, slot] + U_TURN_COST * u_turns
        cost += _step_cost(rules, metres, straight, seconds, limit, speed)
        if cost < best:
            best = cost
            state[_BACK], state[_STEP], state[_ALONG] = work.live[now, slot], metres, is_along
    return float(best)


@leaf
def _match(graph: Graph, grid: Grid, router: Router, rules: Rules, fixes: Fixes, work: _Work, out: Matches) -> None:
    for vehicle in range(len(fixes.start) - 1):
        now, n_live, n_states = int64(0), int64(0), int64(0)
        first = woke = fixes.start[vehicle]
        all_skipped = 0.0
        for row in range(first, fixes.start[vehicle + 1]):
            gap = fixes.time_s[row] - fixes.time_s[row - 1] if row > first else INDEPENDENT_AFTER_S
            woke = row if gap > rules.max_gap_s else woke
            found = nearby(grid, fixes.x[row], fixes.y[row], work.places)
            if not found:
                out.status[row] = OFF_NETWORK
                continue
            last = int(work.states[work.live[now, 0], _SEGMENT]) if n_live else -1
            weight = min(gap / INDEPENDENT_AFTER_S, 1.0)
            skip = SKIP_COST * max(weight, 0.5)
            afresh, back = _new_trip(work, now, n_live, woke, all_skipped)
            may_skip_all = not n_live or fixes.time_s[row] - fixes.time_s[first] < BURST_S
            all_skipped += skip if may_skip_all else np.inf
            live, score, n_next, lowest = work.live[1 - now], work.score[1 - now], int64(0), np.inf
            for candidate in range(_choose_candidates(graph, rules, fixes, row, work, found, last)):
                place, state = work.places[work.order[candidate]], work.states[n_states]
                state[_ROW], state[_SEGMENT], state[_OFFSET] = row, place[SEGMENT], place[OFFSET]
                state[_ERROR], state[_X], state[_Y] = place[DISTANCE], place[X], place[Y]
                state[_BACK], state[_STEP], state[_ALONG] = back, np.nan, 0
                fit = weight * work.fit[work.order[candidate]]
                ceiling = lowest + BEAM - fit
                cost = fit + _reach(graph, router, rules, fixes, work, now, n_live, n_states, afresh, ceiling)
                if cost < lowest + BEAM:
                    lowest = min(lowest, cost)
                    n_next = _insert(live, score, n_next, n_states, cost)
                    n_states += 1
            for slot in range(n_live):
                cost = work.score[now, slot] + skip
                before = int(work.states[work.live[now, slot], _ROW])
                if row - before == 1 or fixes.time_s[row] - fixes.time_s[before] < BURST_S:
                    n_next = _insert(live, score, n_next, work.live[now, slot], cost)
            while score[n_next - 1] > score[0] + BEAM:
                n_next -= 1
            now, n_live = 1 - now, n_next
        if n_live:
            _trace_back(work.states, work.live[now, 0], out)


@inlined
def _trace_back(states: Array, at: int, out: Matches) -> None:
    while at >= 0:
        state = states[at]
        row, at = int(state[_ROW]), int(state[_BACK])
        out.segment[row], out.offset_m[row], out.error_m[row] = state[_SEGMENT], state[_OFFSET], state[_ERROR]
        out.status[row] = MATCHED
        if not math.isnan(state[_STEP]):
            out.previous[row], out.step_m[row], out.is_along[row] = states[at, _ROW], state[_STEP], state[_ALONG] > 0
