"""The city's directed segments as the arrays that traffic and drivers work on."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import shapely
from scipy.sparse import csr_array

from stc_pipeline.core.clock import DAY_S
from stc_pipeline.core.compiled import Array
from stc_pipeline.demo.city import to_metres
from stc_pipeline.network.nodes import node_numbers

RANKS = {"residential": 0, "secondary": 1, "primary": 2, "motorway_link": 3, "motorway": 4}
MINOR_RED_SHARE, MAIN_RED_SHARE = 0.55, 0.4


@dataclass(frozen=True)
class Streets:
    """One entry a segment, unless noted."""

    ids: pl.Series
    rank: Array
    length_m: Array
    limit_ms: Array
    remoteness: Array  # 0 at the centre, 1 at the far edge
    inwardness: Array  # 1 heading for the centre, -1 away from it
    turns: csr_array  # [from, to]: seconds that the turn puts a driver off
    cycle_s: Array  # of the signal at its end
    red_s: Array  # 0 without a signal
    red_from_s: Array
    start_m: Array  # where it starts on `along_m`
    along_m: Array  # one entry a vertex: distance with all segments laid end to end
    points: Array  # one entry a vertex: metres east and north

    @property
    def mean_wait_s(self) -> Array:
        """At the signal, for a vehicle that arrives at any moment of the cycle."""
        return np.asarray(self.red_s**2 / (2 * self.cycle_s))

    def locate(self, segment: Array, offset_m: Array) -> tuple[Array, Array]:
        """Positions, and headings in degrees."""
        steps = np.diff(self.points, axis=0)
        along = self.start_m[segment] + np.clip(offset_m, 0.001, self.length_m[segment] - 0.001)
        vertex = np.searchsorted(self.along_m, along) - 1
        share = (along - self.along_m[vertex]) / np.diff(self.along_m)[vertex]
        return self.points[vertex] + share[:, None] * steps[vertex], np.degrees(np.arctan2(*steps.T))[vertex]


def build_streets(segments: pl.DataFrame, rng: np.random.Generator) -> Streets:
    lonlat, owner = shapely.get_coordinates(shapely.from_wkb(segments["geometry"].to_numpy()), return_index=True)
    points = to_metres(lonlat)
    along = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])
    first, last = np.flatnonzero(np.diff(owner, prepend=-1)), np.flatnonzero(np.diff(owner, append=-1))
    chord, middle = points[last] - points[first], (points[last] + points[first]) / 2
    heading, distance = chord / np.linalg.norm(chord, axis=1, keepdims=True), np.linalg.norm(middle, axis=1) + 1
    rank = segments["road_class"].replace_strict(RANKS).to_numpy()
    names, start, end = node_numbers(segments)
    before, after = np.nonzero(end[:, None] == start)
    turn_s = 0.1 + 8 * (1 - (heading[before] * heading[after]).sum(axis=1)) + 300 * (end[after] == start[before])

    # Signals stand where main roads cross. Each keeps a cycle of its own, so no green waves form.
    n_main = np.bincount(end, (rank > 0) & (rank < RANKS["motorway"]), len(names))
    # A day is a whole number of cycles, so a shift replayed from the day before meets the same lights.
    cycle_s = DAY_S / np.rint(DAY_S / rng.uniform(60, 90, len(names)))[end]
    is_crosswise = np.abs(heading[:, 0]) > np.abs(heading[:, 1])
    return Streets(
        ids=segments["segment_id"],
        rank=rank,
        length_m=along[last] - along[first],
        limit_ms=segments["speed_limit_kmh"].to_numpy() / 3.6,
        remoteness=distance / distance.max(),
        inwardness=-(heading * middle).sum(axis=1) / distance,
        turns=csr_array((turn_s, (before, after)), shape=(len(rank), len(rank))),
        cycle_s=cycle_s,
        red_s=cycle_s * (n_main[end] >= 3) * np.where(rank == RANKS["primary"], MAIN_RED_SHARE, MINOR_RED_SHARE),
        red_from_s=cycle_s * (rng.random(len(names))[end] + 0.5 * is_crosswise),
        start_m=along[first],
        along_m=along,
        points=points,
    )
