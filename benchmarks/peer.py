"""fastmm, the C++ matcher that the benchmarks compare with."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby

import fastmm
import numpy as np
import polars as pl
import shapely

from benchmarks.usage import Clock
from stc_pipeline.network.graph import Roads


@dataclass(frozen=True)
class Setting:
    max_route_m: float
    """Routes up to this length are tabulated in advance; a longer step splits the trip."""
    candidates: int = 8
    radius_m: float = 50
    gps_error_m: float = 15
    reverse_m: float = 40


@contextmanager
def _silenced() -> Iterator[None]:
    """fastmm logs to the process's stdout, from C++."""
    sys.stdout.flush()
    stdout, nowhere = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 1)
    try:
        yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)
        os.close(nowhere)


class Peer:
    """Its clocks count only time inside fastmm: neither the making of its input nor the reading of its results."""

    @_silenced()
    def __init__(self, roads: Roads, max_route_m: float) -> None:
        self.roads, self.preparation, self.matching = roads, Clock(), Clock()
        shapes = [list(map(tuple, shapely.get_coordinates(line).tolist())) for line in roads.lines]
        ends = zip(roads.graph.tail.tolist(), roads.graph.head.tolist(), shapes, strict=True)
        with self.preparation.running(), tempfile.TemporaryDirectory() as cache:
            self.network = fastmm.Network()
            for segment, (tail, head, shape) in enumerate(ends):
                self.network.add_edge(segment, source=tail, target=head, geom=shape)
            self.network.finalize()
            options = {"max_distance_between_candidates": max_route_m, "cache_dir": cache}
            self.matcher = fastmm.FastMapMatch(self.network, fastmm.TransitionMode.SHORTEST, **options)

    def results(self, records: pl.DataFrame, setting: Setting) -> Iterator[tuple[int, fastmm.SplitMatchResult]]:
        """For each vehicle, its first row and its match."""
        x, y = self.roads.plane.project(records["lon"].to_numpy(), records["lat"].to_numpy())
        seconds = records["recorded_at"].dt.epoch("ms").to_numpy() / 1000
        first = 0
        for count in records["vehicle_id"].rle().struct.field("len"):
            rows = slice(first, first + count)
            fixes = list(zip(x[rows].tolist(), y[rows].tolist(), seconds[rows].tolist(), strict=True))
            trajectory = fastmm.Trajectory.from_xyt_tuples(fixes)
            with self.matching.running():
                result = self.matcher.match(
                    trajectory,
                    max_candidates=setting.candidates,
                    candidate_search_radius=setting.radius_m,
                    gps_error=setting.gps_error_m,
                    reverse_tolerance=setting.reverse_m,
                )
            yield first, result
            first += count

    def count_matched(self, records: pl.DataFrame, setting: Setting) -> int:
        trips = (trip for _, result in self.results(records, setting) for trip in result.subtrajectories)
        return sum(trip.end_index - trip.start_index + 1 for trip in trips if trip.error_code.name == "SUCCESS")

    def segments(self, records: pl.DataFrame, setting: Setting) -> np.ndarray:
        """Each record's segment, or -1."""
        found = np.full(len(records), -1)
        for first, result in self.results(records, setting):
            for trip in result.subtrajectories:
                for row, step in enumerate(trip.segments, first + trip.start_index):
                    if edges := step.edges:
                        found[row], found[row + 1] = edges[0].edge_id, edges[-1].edge_id
        return found

    def route(self, records: pl.DataFrame, setting: Setting) -> np.ndarray:
        """The segments that one vehicle drove, in order."""
        ((_, result),) = self.results(records, setting)
        steps = (step for trip in result.subtrajectories for step in trip.segments)
        return np.array([segment for segment, _ in groupby(edge.edge_id for step in steps for edge in step.edges)], int)
