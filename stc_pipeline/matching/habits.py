"""What the fleet has shown so far in the day: the roads and turns that it uses, and where it stands.

A sample of the fleet is matched without habits to learn them. Each hour uses only the hours before it, so a later
record cannot reach an earlier forecast this way.
"""

from typing import NamedTuple

import numpy as np

from stc_pipeline.core.clock import US
from stc_pipeline.core.compiled import Array, inlined
from stc_pipeline.matching.passes import Routes, Steps
from stc_pipeline.network.graph import Graph
from stc_pipeline.network.links import continuations

HOUR_S = 3600
# Ways out of a junction that are told apart; any further ones share the last place.
N_TURNS = 4
# Vehicles that every road and turn is credited with, so that a few trips prove nothing.
PRIOR_PASSES = 5.0
# Costs per unit of log count. A fleet's routes are not independent draws, so these are well under 1.
ROAD_WEIGHT, TURN_WEIGHT = 0.2, 0.3
# Fixes this far before and after a segment's end are counted as standing at it.
BEFORE_END_M, AFTER_END_M = 20.0, 15.0
CRUISING_SHARE_OF_LIMIT = 0.8
# Standing over moving time at a junction that nothing is known of, and the fixes that this is worth.
PRIOR_STANDING, PRIOR_FIXES = 1.0, 3.0
# Costs are stored in bytes, in these units.
UNIT = 1 / 16


class Habits(NamedTuple):
    """Arrays of [hour, segment], counted from `first_hour`."""

    first_hour: int
    use: Array
    """What a place on the segment saves against one on a road that nobody has driven."""
    standing: Array
    """Standing over moving time at the segment's end."""
    turn_cost: Array
    """[hour, segment, way out], against the commonest way out."""
    way_out: Array
    """By segment: its place among those that leave its first node."""


@inlined
def hour_of(habits: Habits, time_s: float) -> int:
    return min(max(int(time_s // HOUR_S) - habits.first_hour, 0), len(habits.use) - 1)


@inlined
def turn_cost(habits: Habits, hour: int, source: int, target: int) -> float:
    return float(UNIT * habits.turn_cost[hour, source, habits.way_out[target]])


def no_habits(graph: Graph) -> Habits:
    """What the map alone suggests: that vehicles stand before junctions."""
    n = len(graph.tail)
    way_out = np.empty(n, np.uint8)
    way_out[graph.leaving] = np.minimum(np.arange(n) - graph.leaving_start[graph.tail[graph.leaving]], N_TURNS - 1)
    standing = _as_bytes(PRIOR_STANDING * (continuations(graph) < 0))
    return Habits(0, np.zeros((1, n), np.uint8), standing[None], np.zeros((1, n, N_TURNS), np.uint8), way_out)


def learn_habits(graph: Graph, steps: Steps, routes: Routes) -> Habits:
    blank, n = no_habits(graph), len(graph.tail)
    if not len(steps.vehicle):
        return blank
    hour = steps.end_us // (HOUR_S * US)
    first_hour, n_hours = int(hour.min()), int(np.ptp(hour)) + 2
    use, standing = np.empty((2, n_hours, n), np.uint8)
    habits = Habits(first_hour, use, standing, np.empty((n_hours, n, N_TURNS), np.uint8), blank.way_out)

    last = routes.start[1:] - 1
    turning = np.delete(np.arange(len(routes.segment)), last)
    step, segment = routes.step[turning], routes.segment[turning]
    turn = segment * N_TURNS + blank.way_out[routes.segment[turning + 1]]
    moving = (BEFORE_END_M + AFTER_END_M) / (CRUISING_SHARE_OF_LIMIT * graph.limit_ms[segment]) / steps.seconds[step]
    is_before = graph.length_m[steps.target] - steps.end_m < BEFORE_END_M
    is_at_end = is_before | ((steps.end_m < AFTER_END_M) & (np.diff(routes.start) > 1))
    approach = routes.segment[np.where(is_before, last, last - 1)]

    turns, fixes = np.zeros((n, N_TURNS)), PRIOR_FIXES * (1 + UNIT * blank.standing[0])
    fixes_if_moving = np.full(n, PRIOR_FIXES)
    for number in range(n_hours):
        habits.use[number] = _as_bytes(ROAD_WEIGHT * np.log1p(turns.sum(axis=1) / PRIOR_PASSES))
        habits.standing[number] = _as_bytes(fixes / fixes_if_moving - 1)
        odds = (turns.max(axis=1, keepdims=True) + PRIOR_PASSES) / (turns + PRIOR_PASSES)
        habits.turn_cost[number] = _as_bytes(TURN_WEIGHT * np.log(odds))
        is_now = hour == first_hour + number
        turns += np.bincount(turn[is_now[step]], minlength=turns.size).reshape(turns.shape)
        fixes += np.bincount(approach[is_now & is_at_end], minlength=n)
        fixes_if_moving += np.bincount(segment[is_now[step]], moving[is_now[step]], n)
    return habits


def _as_bytes(values: Array) -> Array:
    return np.asarray(np.clip(np.rint(values / UNIT), 0, 255), np.uint8)
