"""Measured tables as the inputs of `stc_plus`."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property, partial

import numpy as np
import polars as pl

from stc_pipeline.clock import DAY_S, DayGrid
from stc_pipeline.compiled import Array
from stc_pipeline.measure.lags import free_flow_lags
from stc_pipeline.stc.evidence import N_FOLDS, Day, Layout
from stc_pipeline.stc.links import Links, Neighbours, both_ways, link_weights, strongest
from stc_pipeline.stc.plus import estimate
from stc_pipeline.stc.probes import probe_day
from stc_pipeline.stc.result import Completion
from stc_pipeline.stc.task import LEAD_SHARE, OtherDay, Task
from stc_pipeline.stc.week import WEEKEND
from stc_pipeline.steps.loading import Network, number_of

# Who drives where changes slowly, so a few days of lags and correlations say all there is to say.
LINK_DAYS = 3
TILE_M = 500.0
# Routing networks give service roads a walking pace to keep routes off them, not because anyone drives at it.
LOWEST_FREE_FLOW_KMH = 20.0


@dataclass(frozen=True)
class Measured:
    """What one day measured, with segments, pairs and intervals as numbers."""

    evidence: pl.DataFrame
    """As `measure.evidence.probe_evidence` returns it."""
    lags: pl.DataFrame
    """Columns pair, lag_intervals and n_vehicles."""
    correlations: pl.DataFrame
    """Columns pair, correlation and n_intervals."""


def stored_day(network: Network, grid: DayGrid) -> Measured:
    return Measured(_stored_evidence(network, grid), *_stored_pairs(network, grid.day))


def _stored_evidence(network: Network, grid: DayGrid) -> pl.DataFrame:
    rows = network.with_rows(network.store.read("probe_evidence", grid.day))
    return rows.with_columns(interval=number_of("interval_start", grid)).drop("interval_start")


def _stored_pairs(network: Network, day: date) -> tuple[pl.DataFrame, pl.DataFrame]:
    def read(table: str, *columns: str) -> pl.DataFrame:
        return network.with_pair_rows(network.store.read(table, day, ["upstream_id", "segment_id", *columns]))

    return read("lag_tables", "lag_intervals", "n_vehicles"), read("correlation_windows", "correlation", "n_intervals")


@dataclass(frozen=True)
class PlusDay:
    """One day's problem."""

    network: Network
    grid: DayGrid
    today: Measured
    history: Sequence[date]
    """Earlier days with probe_evidence, newest first. Those within LINK_DAYS need lags and correlations too."""
    threads: int = 0

    def complete(self, look_ahead: bool) -> Completion:
        """Every cell with evidence of its own has the source `traversed`; the caller knows which are covered."""
        today = self._pair_sums(self.today.lags, self.today.correlations) if look_ahead else 0
        return estimate(self._task, self._links(self._past_pair_sums + today), look_ahead)

    def forecast(self) -> Array:
        """[interval, segment], each row from what was known when its interval began."""
        return estimate(self._task, self._links(self._past_pair_sums), False, horizon=1).speeds

    @cached_property
    def _layout(self) -> Layout:
        roads = self.network.roads
        tile = np.unique(roads.centres // TILE_M, axis=0, return_inverse=True)[1].ravel()
        return Layout(np.maximum(roads.limit_kmh, LOWEST_FREE_FLOW_KMH), roads.graph.length_m, roads.road_class, tile)

    def _day(self, grid: DayGrid) -> Day:
        rows = self.today.evidence if grid == self.grid else _stored_evidence(self.network, grid)
        columns = {name: rows[name].to_numpy() for name in rows.columns}
        return probe_day(columns, self._layout, grid.clock_slots(), grid.day.weekday() in WEEKEND)

    @cached_property
    def _task(self) -> Task:
        n_slots = -(-DAY_S // self.grid.interval_s)
        grids = [self.grid.shifted((day - self.grid.day).days) for day in self.history]
        others = [OtherDay(past.day.weekday() in WEEKEND, partial(self._day, past)) for past in grids]
        today = self._day(self.grid)
        if self.grid.shifted(-1) in grids:
            today = today.after(others[0].load(), int(n_slots * LEAD_SHARE))
        return Task(today, others, self._layout, n_slots, N_FOLDS, self.threads)

    def _pair_sums(self, lags: pl.DataFrame, correlations: pl.DataFrame) -> Array:
        """[(vehicles, their lags, intervals, their correlations), pair]"""
        sums, n = [], len(self.network.pairs.upstream)
        for rows, count, value in ((lags, "n_vehicles", "lag_intervals"), (correlations, "n_intervals", "correlation")):
            pair, weight = rows["pair"].to_numpy(), rows[count].to_numpy()
            values = rows[value].cast(pl.Float32).to_numpy()
            sums += [np.bincount(pair, weight, n), np.bincount(pair, weight * values, n)]
        return np.array(sums, np.float64)

    @cached_property
    def _past_pair_sums(self) -> Array:
        days = [day for day in self.history if (self.grid.day - day).days <= LINK_DAYS]
        none = np.zeros((4, len(self.network.pairs.upstream)))
        return sum((self._pair_sums(*_stored_pairs(self.network, day)) for day in days), none)

    def _links(self, sums: Array) -> Links:
        pairs, graph = self.network.pairs, self.network.roads.graph
        tracked, lag_total, n_intervals, correlated = sums
        traffic = np.zeros(len(graph.head))
        np.maximum.at(traffic, pairs.segment, tracked)
        correlation = correlated / np.maximum(n_intervals, 1)
        weight = link_weights(pairs.distance_m, tracked, traffic[pairs.segment], correlation, n_intervals)
        usual = free_flow_lags(graph, pairs, self.grid.interval_s)
        lag = np.where(tracked > 0, np.rint(lag_total / np.maximum(tracked, 1)), usual)
        return (*both_ways(pairs.upstream, pairs.segment, lag, weight, len(traffic)), self._rivals)

    @cached_property
    def _rivals(self) -> Neighbours:
        """Roads into one junction share its signal, and the queue that blocks it."""
        entering = pl.DataFrame({"node": self.network.roads.graph.head}).with_row_index("segment")
        rivals = entering.join(entering, on="node", maintain_order="left_right")
        one, other = rivals.filter(pl.col("segment") != pl.col("segment_right")).drop("node").to_numpy().T
        return strongest(one, other, np.zeros(len(one)), np.ones(len(one)), len(entering))
