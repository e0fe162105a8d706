"""Stored tables as the inputs of `stc_plus`."""

from collections.abc import Sequence
from datetime import date
from functools import partial

import numpy as np
import polars as pl

from stc_pipeline.clock import DAY_S, DayGrid
from stc_pipeline.measure.lags import free_flow_lags
from stc_pipeline.network.graph import Roads
from stc_pipeline.stc.evidence import N_FOLDS, Day, Layout
from stc_pipeline.stc.links import Links, both_ways, link_weights
from stc_pipeline.stc.plus import LEAD_SHARE, OtherDay, Task
from stc_pipeline.stc.probes import probe_day
from stc_pipeline.steps.loading import Network, number_of

TILE_M = 500.0
WEEKEND = (5, 6)


def layout_of(roads: Roads) -> Layout:
    tile = np.unique(roads.centres // TILE_M, axis=0, return_inverse=True)[1].ravel()
    return Layout(roads.limit_kmh, roads.graph.length_m, roads.road_class, tile)


def evidence_of(rows: pl.DataFrame, layout: Layout, grid: DayGrid) -> Day:
    columns = {name: rows[name].to_numpy() for name in rows.columns}
    return probe_day(columns, layout, grid.clock_slots(), grid.day.weekday() in WEEKEND)


def stored_evidence(network: Network, layout: Layout, grid: DayGrid) -> Day:
    rows = network.with_rows(network.store.read("probe_evidence", grid.day))
    return evidence_of(rows.with_columns(interval=number_of("interval_start", grid)).drop("interval_start"), layout, grid)


def stored_task(network: Network, grid: DayGrid, history: Sequence[date], threads: int) -> Task:
    layout, n_slots = layout_of(network.roads), -(-DAY_S // grid.interval_s)
    grids = [grid.shifted((day - grid.day).days) for day in history]
    others = [OtherDay(past.day.weekday() in WEEKEND, partial(stored_evidence, network, layout, past)) for past in grids]
    today = stored_evidence(network, layout, grid)
    if grids and grids[0] == grid.shifted(-1):
        today = today.after(others[0].load(), int(n_slots * LEAD_SHARE))
    return Task(today, others, layout, n_slots, N_FOLDS, threads)


def stored_links(network: Network, days: Sequence[date], interval_s: int) -> Links:
    pairs, n = network.pairs, len(network.pairs.upstream)
    tracked, lag_total, correlated, n_intervals = np.zeros((4, n))
    for day in days:
        for table, value, count, total, number in (
            ("lag_tables", "lag_intervals", "n_vehicles", lag_total, tracked),
            ("correlation_windows", "correlation", "n_intervals", correlated, n_intervals),
        ):
            rows = network.with_pair_rows(network.store.read(table, day, ["upstream_id", "segment_id", value, count]))
            pair, weight = rows["pair"].to_numpy(), rows[count].to_numpy()
            total += np.bincount(pair, weight * rows[value].to_numpy(), n)
            number += np.bincount(pair, weight, n)
    traffic = np.zeros(len(network.roads))
    np.maximum.at(traffic, pairs.segment, tracked)
    weight = link_weights(pairs.distance_m, tracked, traffic[pairs.segment], correlated / np.maximum(n_intervals, 1), n_intervals)
    usual = free_flow_lags(network.roads.graph, pairs, interval_s)
    lag = np.where(tracked > 0, np.rint(lag_total / np.maximum(tracked, 1)), usual)
    import os
    from stc_pipeline.stc.links import strongest
    weight = weight ** float(os.environ.get("LP", 1))
    links = both_ways(pairs.upstream, pairs.segment, lag, weight, len(network.roads))
    if os.environ.get("SPLIT"):
        links = tuple(type(l)(*(np.ascontiguousarray(a[:, c]) for a in l)) for l in links for c in (slice(0,1), slice(1,None)))
    if os.environ.get("SIB"):
        g = network.roads.graph
        e = pl.DataFrame({"h": g.head}).with_row_index("a"); e = e.join(e, on="h").filter(pl.col("a") != pl.col("a_right"))
        a, b = e["a"].to_numpy(), e["a_right"].to_numpy()
        links += (strongest(a, b, a * 0, np.ones(len(a)), len(g.head)),)
    return links
