"""Traversals: the route of each step between two records, cut into passes over segments."""

from typing import NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.clock import US
from stc_pipeline.compiled import Array, inlined, int64, kernel
from stc_pipeline.network.graph import KMH_PER_MS, Graph
from stc_pipeline.network.labels import Labels
from stc_pipeline.network.routing import Router, new_router, route_segments

# Offsets and steps are stored as 32-bit floats.
SAME_PLACE_M = 0.5
# Where a slow step's delay is likely to have been: a typical wait at a junction, and half a signal's cycle
# where the vehicle reported that it was standing.
JUNCTION_WAIT_S = 10.0
STANDING_WAIT_S = 40.0
SLOW_SHARE_OF_LIMIT = 0.5
_ROW, _SEGMENT, _ENTERED, _LEFT, _DISTANCE, _KNOWN, _STEP = range(7)


class Steps(NamedTuple):
    """Each from the place of a trip's record to the place of its next."""

    vehicle: Array
    start_us: Array
    end_us: Array
    source: Array
    start_m: Array
    target: Array
    end_m: Array
    metres: Array
    start_ms: Array
    """The speed reported at the start, or NaN; `end_ms` likewise."""
    end_ms: Array


def find_passes(graph: Graph, labels: Labels, steps: Steps) -> pl.DataFrame:
    """Columns row (of the pass's first step), segment, entered_us, left_us, distance_m, known_us and step_s."""
    passes = _passes(graph, new_router(labels), steps)
    columns = {"row": _ROW, "segment": _SEGMENT, "entered_us": _ENTERED, "left_us": _LEFT, "known_us": _KNOWN}
    frame = pl.DataFrame({name: passes[:, column].astype(np.int64) for name, column in columns.items()})
    frame = frame.with_columns(
        pl.col("segment").cast(pl.Int32), distance_m=passes[:, _DISTANCE], step_s=passes[:, _STEP]
    )
    return frame.filter(pl.col("left_us") > pl.col("entered_us"))


def traversals(graph: Graph, labels: Labels, points: pl.DataFrame) -> pl.DataFrame:
    """From rows of matched_points, with `segment` and `previous_segment` as row numbers."""
    points = (
        points.filter(pl.col("segment").is_not_null())
        .with_columns(vehicle=pl.col("vehicle_id").rle_id(), end_ms=pl.col("speed_kmh") / KMH_PER_MS)
        .with_columns(start_ms=pl.when(pl.col("vehicle").diff() == 0).then(pl.col("end_ms").shift()))
        .filter(pl.col("step_m").is_not_null())
    )
    end_us = points["recorded_at"].dt.epoch("us").to_numpy().copy()
    start_us = end_us - np.rint(points["step_s"].to_numpy() * US).astype(np.int64)
    vehicle, source, target = (
        points[n].to_numpy().astype(np.int64) for n in ("vehicle", "previous_segment", "segment")
    )
    measures = ("previous_offset_m", "offset_m", "step_m", "start_ms", "end_ms")
    start_m, end_m, *rest = (points[name].to_numpy().astype(float) for name in measures)
    passes = find_passes(graph, labels, Steps(vehicle, start_us, end_us, source, start_m, target, end_m, *rest))
    instant = pl.Datetime("us", "UTC")
    return passes.select(
        "segment",
        "distance_m",
        pl.col("step_s").cast(pl.Float32),
        vehicle_id=points["vehicle_id"].gather(passes["row"]),
        entered_at=pl.col("entered_us").cast(instant),
        left_at=pl.col("left_us").cast(instant),
        known_at=pl.col("known_us").cast(instant),
    )


@inlined
def _route(graph: Graph, router: Router, steps: Steps, row: int, path: Array, metres: Array) -> int:
    """Fill in a step's segments and the metres driven on each; returns how many. Mirrors `moves.move`."""
    source, target, start_m, end_m = steps.source[row], steps.target[row], steps.start_m[row], steps.end_m[row]
    path[0] = source
    if source == target and steps.metres[row] < end_m - start_m + SAME_PLACE_M:
        metres[0] = steps.metres[row]
        return 1
    if graph.twin[source] == target:
        ahead = graph.length_m[source] * (1 - end_m / graph.length_m[target]) - start_m
        path[1], metres[0], metres[1] = target, max(ahead, 0.0), max(-ahead, 0.0)
        return 2
    count = route_segments(graph, router, int64(graph.head[source]), int64(graph.tail[target]), path, int64(1))
    for at in range(1, count):
        metres[at] = graph.length_m[path[at]]
    path[count], metres[0], metres[count] = target, max(graph.length_m[source] - start_m, 0.0), end_m
    return count + 1


@inlined
def _share_time(graph: Graph, steps: Steps, row: int, count: int, path: Array, metres: Array, seconds: Array) -> None:
    """Fill in the seconds spent on each of a step's segments."""
    duration = (steps.end_us[row] - steps.start_us[row]) / US
    distance = free = top = 0.0
    for at in range(count):
        seconds[at] = metres[at] / graph.limit_ms[path[at]]
        distance, free, top = distance + metres[at], free + seconds[at], max(top, graph.limit_ms[path[at]])
    if duration < free:
        # The time saved comes off the slow roads first, so that no pass is faster than both its step and its limit.
        fastest = distance / top
        slow_share = max(duration - fastest, 0.0) / max(free - fastest, 1e-9)
        for at in range(count):
            seconds[at] = slow_share * seconds[at] + (1 - slow_share) * metres[at] / distance * min(duration, fastest)
            # A step cut down to the highest possible speed is shorter than its route.
            metres[at] *= min(steps.metres[row] / distance, 1.0)
        return
    first = STANDING_WAIT_S * _slowness(steps.start_ms[row], graph.limit_ms[path[0]])
    last = STANDING_WAIT_S * _slowness(steps.end_ms[row], graph.limit_ms[path[count - 1]])
    stretch = (duration - free) / (free + (count - 1) * JUNCTION_WAIT_S + first + last)
    for at in range(count):
        seconds[at] += stretch * (seconds[at] + (last if at == count - 1 else JUNCTION_WAIT_S))
    seconds[0] += stretch * first


@inlined
def _slowness(speed_ms: float, limit_ms: float) -> float:
    """1 for a standing vehicle, 0 for one that drives freely or gave no speed."""
    return 1 - speed_ms / (SLOW_SHARE_OF_LIMIT * limit_ms) if speed_ms < SLOW_SHARE_OF_LIMIT * limit_ms else 0.0


@kernel
def _passes(graph: Graph, router: Router, steps: Steps) -> Array:
    path = np.empty(len(graph.tail) + 2, np.int64)
    metres, seconds = np.empty(len(path)), np.empty(len(path))
    passes = np.empty((2 * len(steps.vehicle) + 16, 7))
    n = 0
    for row in range(len(steps.vehicle)):
        count = _route(graph, router, steps, row, path, metres)
        while n + count > len(passes):
            passes = np.concatenate((passes, passes))
        if count > 1:
            _share_time(graph, steps, row, count, path, metres, seconds)
        start, end = steps.start_us[row], steps.end_us[row]
        continues = row > 0 and steps.vehicle[row] == steps.vehicle[row - 1] and steps.end_us[row - 1] == start
        entered, elapsed = start, 0.0
        for at in range(count):
            elapsed += seconds[at]
            left = end if at == count - 1 else min(start + round(elapsed * US), end)
            if at > 0 or not continues:
                passes[n, _ROW], passes[n, _SEGMENT], passes[n, _ENTERED] = row, path[at], entered
                passes[n, _DISTANCE] = 0.0
                n += 1
            passes[n - 1, _LEFT], passes[n - 1, _KNOWN], passes[n - 1, _STEP] = left, end, (end - start) / US
            passes[n - 1, _DISTANCE] += metres[at]
            entered = left
    return passes[:n]
