"""The hidden-Markov matcher: a beam search for each vehicle's cheapest explanation of its fixes.

Costs are negative log-likelihoods, after Newson and Krumm (ACM GIS 2009). Skipping a fix and starting a new trip
are moves with a price like any other, so one wild fix or a hole in the map never loses what lies around it.
"""

import math
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array, inlined, int64, non_allocating_kernel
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
from stc_pipeline.matching.habits import UNIT, Habits, hour_of, turn_cost
from stc_pipeline.matching.moves import MATCHED, OFF_NETWORK, Fixes, Matches, Rules, is_possible, move, rules_for
from stc_pipeline.network.graph import Graph
from stc_pipeline.network.routing.router import Router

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
# A receiver that has a fix is seldom underground.
TUNNEL_COST = 2.5
# Errors of fixes closer together than this are mostly the same error, so each counts for less.
INDEPENDENT_AFTER_S = 5.0
# Several fixes in a row may be skipped only within this time; beyond it the vehicle really left the map.
BURST_S = 30.0
STANDING_MS = 1.0
STOP_LINE_M = 15.0
# Without a reported speed, a vehicle is taken to have stood at a fix as far as both of its steps have time to spare:
# wholly with this much, over a route this much longer than the straight line.
SPARE_S, USUAL_DETOUR = 40.0, 1.2
# Standing vehicles are densest this near a segment's end, and thin out over the second distance.
QUEUE_HEAD_M, QUEUE_M = 5.0, 12.0
# The fleet's standing time is counted on noisy fixes, and believed by this much.
STANDING_WEIGHT = 0.6
# Habits choose between routes, so they count in full only between records this far apart.
HABITS_AFTER_S = 60.0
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


def match_hmm(
    graph: Graph, grid: Grid, router: Router, rules: Rules, habits: Habits, fixes: Fixes, out: Matches
) -> None:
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
    _match(graph, grid, router, rules, habits, fixes, work, out)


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
def _surroundings(fixes: Fixes, row: int, first: int, end: int, limit_ms: float) -> tuple[float, float]:
    """From the records before and after, 0 to 1: the room for standing at this fix, and for a choice of route."""
    room, choice = 1.0, 0.0
    for other in (row - 1, row + 1):
        if first <= other < end:
            seconds = abs(fixes.time_s[other] - fixes.time_s[row])
            straight_m = math.sqrt((fixes.x[other] - fixes.x[row]) ** 2 + (fixes.y[other] - fixes.y[row]) ** 2)
            room *= min(max((seconds - USUAL_DETOUR * straight_m / limit_ms) / SPARE_S, 0.0), 1.0)
            choice += min(seconds / HABITS_AFTER_S, 1.0) / 2
    # A reported speed or heading says it better.
    return room * math.isnan(fixes.speed_ms[row]), choice * math.isnan(fixes.heading_rad[row])


@inlined
def _choose_candidates(
    graph: Graph,
    grid: Grid,
    rules: Rules,
    habits: Habits,
    fixes: Fixes,
    vehicle: int,
    row: int,
    work: _Work,
    found: int,
    last: int,
) -> int:
    """Price each nearby place and keep the best in `work.order`, favouring those tracked from segment `last`."""
    speed, heading = fixes.speed_ms[row], fixes.heading_rad[row]
    noise_m = fixes.noise_m[row] if len(fixes.noise_m) else rules.noise_m
    has_heading = not math.isnan(heading)
    east, north = (math.sin(heading), math.cos(heading)) if has_heading else (0.0, 0.0)
    # A standing receiver's heading is its last one at best.
    trust = 0.5 if math.isnan(speed) else min(0.2 + speed / 4, 1.0)
    count, hour, most_used, limit = int64(0), hour_of(habits, fixes.time_s[row]), 0.0, 0.0
    for at in range(found):
        segment = int(work.places[at, SEGMENT])
        if work.places[at, DISTANCE] < 3 * rules.noise_m or at == 0:
            most_used, limit = max(most_used, UNIT * habits.use[hour, segment]), max(limit, graph.limit_ms[segment])
    room, choice = _surroundings(fixes, row, fixes.start[vehicle], fixes.start[vehicle + 1], limit)
    for at in range(found):
        place = work.places[at]
        segment = int(place[SEGMENT])
        sigmas = max(place[DISTANCE] - grid.aside_m[segment], 0.0) / noise_m
        # Gaussian near the road, exponential beyond: urban GPS errors have long tails.
        cost = 0.5 * sigmas**2 if sigmas < 2 else 2 * sigmas - 2
        cost += TUNNEL_COST * grid.is_tunnel[segment]
        if has_heading:
            turn = 1 - east * place[EAST] - north * place[NORTH]
            cost += trust * WRONG_HEADING_COST * turn / (turn + 0.5)
        if speed > 1.3 * graph.limit_ms[segment]:
            cost += min(3 * (speed / graph.limit_ms[segment] - 1.3), 3.0)
        elif speed < STANDING_MS and place[OFFSET] < min(STOP_LINE_M, graph.length_m[segment] / 2):
            cost += 1.5  # Vehicles wait before a junction, seldom just after it.
        cost += choice * max(most_used - UNIT * habits.use[hour, segment], 0.0)
        to_end = max(graph.length_m[segment] - place[OFFSET] - QUEUE_HEAD_M, 0.0)
        if room and to_end < 4 * QUEUE_M:
            standing = STANDING_WEIGHT * UNIT * habits.standing[hour, segment]
            cost -= math.log1p(room * standing * math.exp(-to_end / QUEUE_M))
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
def _turn_cost(graph: Graph, habits: Habits, hour: int, source: int, target: int, seconds: float) -> float:
    if graph.twin[source] == target:
        return U_TURN_COST
    return turn_cost(habits, hour, source, target) * min(seconds / HABITS_AFTER_S, 1.0)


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
    habits: Habits,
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
    row, target = int(state[_ROW]), int(state[_SEGMENT])
    hour = hour_of(habits, fixes.time_s[row])
    for slot in range(n_live):
        if work.score[now, slot] >= min(best, ceiling):
            break
        source = work.states[work.live[now, slot]]
        before = int(source[_ROW])
        seconds = fixes.time_s[row] - fixes.time_s[before]
        if row - before > 2 and seconds > BURST_S:
            continue
        origin = int(source[_SEGMENT])
        metres, limit, first, last = move(graph, router, rules, origin, source[_OFFSET], target, state[_OFFSET])
        straight = math.sqrt((state[_X] - source[_X]) ** 2 + (state[_Y] - source[_Y]) ** 2)
        if not is_possible(rules, metres, straight, seconds):
            continue
        speed = (fixes.speed_ms[row] + fixes.speed_ms[before]) / 2
        cost = work.score[now, slot] + _step_cost(rules, metres, straight, seconds, limit, speed)
        if first >= 0:
            cost += _turn_cost(graph, habits, hour, origin, first, seconds)
        if first >= 0 and first != target:
            cost += _turn_cost(graph, habits, hour, last, target, seconds)
        if cost < best:
            best = cost
            state[_BACK], state[_STEP], state[_ALONG] = work.live[now, slot], metres, first < 0
    return float(best)


@non_allocating_kernel
def _match(
    graph: Graph, grid: Grid, router: Router, fleet: Rules, habits: Habits, fixes: Fixes, work: _Work, out: Matches
) -> None:
    for vehicle in range(len(fixes.start) - 1):
        now, n_live, n_states = int64(0), int64(0), int64(0)
        first = woke = fixes.start[vehicle]
        all_skipped, rules = 0.0, rules_for(fleet, fixes.period_s[vehicle])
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
            for candidate in range(
                _choose_candidates(graph, grid, rules, habits, fixes, vehicle, row, work, found, last)
            ):
                place, state = work.places[work.order[candidate]], work.states[n_states]
                state[_ROW], state[_SEGMENT], state[_OFFSET] = row, place[SEGMENT], place[OFFSET]
                state[_ERROR], state[_X], state[_Y] = place[DISTANCE], place[X], place[Y]
                state[_BACK], state[_STEP], state[_ALONG] = back, np.nan, 0
                fit = weight * work.fit[work.order[candidate]]
                ceiling = lowest + BEAM - fit
                cost = fit + _reach(graph, router, rules, habits, fixes, work, now, n_live, n_states, afresh, ceiling)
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
