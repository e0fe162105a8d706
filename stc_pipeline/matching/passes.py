"""The route of each step between two records, and the passes over segments that the routes add up to."""

from typing import NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US
from stc_pipeline.core.compiled import Array, inlined, int64, kernel
from stc_pipeline.network.graph import KMH_PER_MS, Graph
from stc_pipeline.network.routing.labels import HEAD, TAIL, Labels
from stc_pipeline.network.routing.router import Router, new_router, route_segments

# Offsets and steps are stored as 32-bit floats.
SAME_PLACE_M = 0.5
INSTANT = pl.Datetime("us", "UTC")


class Steps(NamedTuple):
    """Each from the place of a trip's record to the place of its next, in order of vehicle and time."""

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
    kind: Array = np.empty(0, np.int64)
    """If not empty, a pass ends where this changes."""

    @property
    def seconds(self) -> Array:
        return np.asarray((self.end_us - self.start_us) / US)

    @property
    def continues(self) -> Array:
        """Whether each step starts where the one before it ended."""
        is_next = (self.vehicle[1:] == self.vehicle[:-1]) & (self.start_us[1:] == self.end_us[:-1])
        if len(self.kind):
            is_next &= self.kind[1:] == self.kind[:-1]
        return np.concatenate([[False], is_next])[: len(self.vehicle)]


class Routes(NamedTuple):
    """Rows `start[n]:start[n + 1]` are step n's legs: the stretch that it drove of each segment."""

    start: Array
    segment: Array
    from_m: Array
    metres: Array
    passes: Array
    """The number of each leg's pass. A pass goes on through the records on its segment."""

    @property
    def step(self) -> Array:
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))

    def only(self, is_kept: Array) -> "Routes":
        """Of some of the steps. Their passes have still to be numbered."""
        n_legs = np.diff(self.start)
        is_leg_kept = np.repeat(is_kept, n_legs)
        return Routes(np.append(0, np.cumsum(n_legs[is_kept])), *(values[is_leg_kept] for values in self[1:]))

    def with_passes(self, steps: Steps) -> "Routes":
        is_new = np.ones(len(self.segment), bool)
        is_new[self.start[:-1][steps.continues]] = False
        return self._replace(passes=np.cumsum(is_new, dtype=np.int32) - 1)


def steps_of(points: pl.DataFrame) -> tuple[Steps, pl.Series]:
    """The steps in rows of matched_points (with segments as row numbers), and the vehicle's id for each."""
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
    return Steps(vehicle, start_us, end_us, source, start_m, target, end_m, *rest), points["vehicle_id"]


def at_step_start(points: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    """These columns at each record's previous matched one. For a step from the day before, at the record itself."""
    row, is_matched = pl.int_range(pl.len()), pl.col("segment").is_not_null()
    before = pl.when(is_matched).then(row).forward_fill().shift().fill_null(row)
    start = pl.when(pl.col("vehicle_id").gather(before) == pl.col("vehicle_id")).then(before).otherwise(row)
    return points.select(pl.col(name).gather(start) for name in names) if len(points) else points.select(names)


def find_routes(graph: Graph, labels: Labels, steps: Steps) -> Routes:
    return Routes(*_legs(graph, new_router(labels), steps), np.empty(0, np.int32)).with_passes(steps)


def timed_passes(steps: Steps, routes: Routes, seconds: Array, last_step: Array) -> pl.DataFrame:
    """Columns row (of the pass's last step), segment, entered_us, left_us, distance_m, known_us and step_s.

    `seconds` were spent in each pass, and `last_step` is the latest step that added to them.
    """
    first_leg = np.flatnonzero(np.diff(routes.passes, prepend=-1))
    trip_steps = np.flatnonzero(~steps.continues)
    trip_starts = routes.passes[routes.start[trip_steps]]
    trip_ends = np.append(trip_starts, len(seconds))[1:] - 1
    trip = np.repeat(np.arange(len(trip_starts)), trip_ends - trip_starts + 1)
    # Whole microseconds, so that a trip's times do not depend on the trips before it.
    spent_us = np.rint(seconds * US).astype(np.int64)
    elapsed_us = np.cumsum(spent_us)
    departure_us = steps.start_us[trip_steps]
    arrival_us = steps.end_us[np.append(trip_steps, len(steps.vehicle))[1:] - 1]
    left_us = np.minimum(elapsed_us + (departure_us - (elapsed_us - spent_us)[trip_starts])[trip], arrival_us[trip])
    left_us[trip_ends] = arrival_us
    entered_us = np.roll(left_us, 1)
    entered_us[trip_starts] = departure_us
    columns = {
        "row": last_step,
        "segment": routes.segment[first_leg],
        "entered_us": entered_us,
        "left_us": left_us,
        # Over no rows, bincount gives integers whatever its weights are.
        "distance_m": np.bincount(routes.passes, routes.metres, len(seconds)).astype(float),
        "known_us": np.maximum(steps.end_us[last_step], left_us),
        "step_s": steps.seconds[last_step],
    }
    return pl.DataFrame(columns)


def find_passes(graph: Graph, labels: Labels, steps: Steps) -> pl.DataFrame:
    return passes_at_even_pace(graph, steps, find_routes(graph, labels, steps))


def passes_at_even_pace(graph: Graph, steps: Steps, routes: Routes) -> pl.DataFrame:
    """As `timed_passes`, with each step driven at one share of the limits. Speeds come from `measure.delays`."""
    step, free_s = routes.step, routes.metres / graph.limit_ms[routes.segment] + 1e-9
    seconds = free_s * (steps.seconds / np.bincount(step, free_s, len(steps.vehicle)))[step]
    last_step = step[np.diff(routes.passes, append=-1) != 0]
    passes = timed_passes(steps, routes, np.bincount(routes.passes, seconds), last_step)
    return passes.filter(pl.col("left_us") > pl.col("entered_us"))


def as_traversals(passes: pl.DataFrame, vehicle_ids: pl.Series) -> pl.DataFrame:
    return passes.select(
        pl.exclude("row", "^.*_us$", "step_s"),
        pl.col("step_s").cast(pl.Float32),
        vehicle_id=vehicle_ids.gather(passes["row"]),
        entered_at=pl.col("entered_us").cast(INSTANT),
        left_at=pl.col("left_us").cast(INSTANT),
        known_at=pl.col("known_us").cast(INSTANT),
    )


def traversals(graph: Graph, labels: Labels, points: pl.DataFrame) -> pl.DataFrame:
    """The roads that rows of matched_points drove, timed as by `find_passes`. Segments are row numbers."""
    steps, vehicle_ids = steps_of(points)
    return as_traversals(find_passes(graph, labels, steps), vehicle_ids)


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
    leaves, joins = int64(router.arcs[source, HEAD]), int64(router.arcs[target, TAIL])
    count = route_segments(graph, router, leaves, joins, path, int64(1))
    for at in range(1, count):
        metres[at] = graph.length_m[path[at]]
    path[count], metres[0], metres[count] = target, max(graph.length_m[source] - start_m, 0.0), end_m
    return count + 1


@kernel
def _legs(graph: Graph, router: Router, steps: Steps) -> tuple[Array, Array, Array, Array]:
    path, metres = np.empty(len(graph.tail) + 2, np.int64), np.empty(len(graph.tail) + 2)
    start, room = np.zeros(len(steps.vehicle) + 1, np.int64), 2 * len(steps.vehicle) + 16
    segment, from_m, driven_m = np.empty(room, np.int32), np.empty(room, np.float32), np.empty(room, np.float32)
    for row in range(len(steps.vehicle)):
        count, n = _route(graph, router, steps, row, path, metres), start[row]
        while n + count > len(segment):
            segment = np.concatenate((segment, segment))
            from_m, driven_m = np.concatenate((from_m, from_m)), np.concatenate((driven_m, driven_m))
        length = 0.0
        for at in range(count):
            length += metres[at]
        # A step cut down to the highest possible speed is shorter than its route.
        share = steps.metres[row] / length if length > steps.metres[row] + SAME_PLACE_M else 1.0
        for at in range(count):
            segment[n + at], from_m[n + at], driven_m[n + at] = path[at], 0.0, metres[at] * share
        from_m[n + count - 1] = max(steps.end_m[row] - metres[count - 1], 0.0)
        from_m[n] = steps.start_m[row]
        start[row + 1] = n + count
    return start, segment[: start[-1]], from_m[: start[-1]], driven_m[: start[-1]]
