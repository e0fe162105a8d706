"""From matched points and passes to what they measure: speeds by cell, the fleet's evidence, and lags."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.config.settings import Settings
from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.measure import evidence, lags, ratios, speeds
from stc_pipeline.measure.selection import only_traffic, without_dwell
from stc_pipeline.stages.network import Network

# The evidence of more passes than this is summed a range of segments at a time.
PASSES_AT_ONCE = 1_500_000


class MatchedDay(NamedTuple):
    network: Network
    settings: Settings
    grid: DayGrid
    vehicles: pl.DataFrame
    """With vehicle_id and is_set_aside."""
    calls: pl.DataFrame
    """Rows of stop_calls."""
    ratios: Array | None
    """From `fit_group_ratios`."""


def fit_group_ratios(network: Network, settings: Settings, passes: Iterable[pl.DataFrame]) -> Array | None:
    """None, and the passes are not read, if all records are the wanted traffic."""
    fleets = settings.all_fleets
    return ratios.fit_ratios(passes, fleets, network.roads.road_class) if ratios.has_groups(fleets) else None


def _traffic(day: MatchedDay, points: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    set_aside = day.vehicles.filter("is_set_aside")["vehicle_id"].to_list()
    return (only_traffic(chunk, day.settings.all_fleets, set_aside) for chunk in points)


def _running(day: MatchedDay, points: Iterable[pl.DataFrame], *, from_steps: bool) -> Iterator[pl.DataFrame]:
    for chunk in _traffic(day, points):
        running = without_dwell(chunk, day.calls, from_steps=from_steps) if len(day.calls) else chunk
        yield running if day.ratios is None else ratios.scale_points(running, day.settings.all_fleets, day.ratios)


def measure_speeds(day: MatchedDay, points: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Rows of interval_speeds."""
    chunks, settings = _running(day, points, from_steps=True), day.settings
    return speeds.interval_speeds(chunks, day.grid, settings.completion.min_records, settings.execution.threads)


def measure_evidence(
    day: MatchedDay,
    points: Iterable[pl.DataFrame],
    passes: Iterable[pl.DataFrame],
    n_passes: int,
    scratch: Path,
) -> Iterator[pl.DataFrame]:
    """Rows of probe_evidence, in parts that split no segment."""
    roads, threads = day.network.roads, day.settings.execution.threads
    chunks = _running(day, points, from_steps=False)
    reports = (evidence.between_junctions(chunk, roads.graph.length_m) for chunk in chunks)
    if day.ratios is not None:
        passes = map(partial(ratios.weigh_passes, fleets=day.settings.all_fleets, ratios=day.ratios), passes)
    cuts = np.linspace(0, len(roads), n_passes // PASSES_AT_ONCE + 2).astype(int)[1:-1].tolist()
    with TemporaryDirectory(dir=scratch) as one, TemporaryDirectory(dir=scratch) as other:
        folders = Path(one), Path(other)
        yield from evidence.evidence_by_range(reports, passes, day.grid, threads, cuts, folders)


def measure_lags(day: MatchedDay, points: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Rows of lag_tables, by pair and window."""
    network, window, threads = day.network, day.settings.completion.window, day.settings.execution.threads
    return lags.track_lags(_traffic(day, points), network.roads.graph, network.pairs, day.grid, window, threads)
