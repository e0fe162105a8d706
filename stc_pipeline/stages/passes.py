"""From matched points to timed passes, calls at stops, and a verdict on each vehicle."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.config.fleets import Fleet
from stc_pipeline.config.settings import Settings
from stc_pipeline.core.workers import shared_map
from stc_pipeline.matching.passes import Routes, find_routes, steps_of
from stc_pipeline.measure.delays.learning import Delays, no_delays
from stc_pipeline.measure.selection import fleet_numbers, meets, with_steps
from stc_pipeline.measure.timing import passes_and_calls
from stc_pipeline.measure.vehicles import compare_paces, describe_vehicles
from stc_pipeline.stages.network import Network
from stc_pipeline.stages.timetables import StaticFeed
from stc_pipeline.traces.formats.gtfs_static import read_timetable

# A larger fleet learns its delays in groups, which bounds the memory and gives each thread one.
GROUP_ROWS, GROUP_M = 600_000, 150e6


class Timed(NamedTuple):
    passes: pl.DataFrame
    calls: pl.DataFrame
    vehicles: pl.DataFrame
    """As `describe_vehicles` gives them."""


def default_delays(network: Network, settings: Settings, feed: StaticFeed | None) -> Delays:
    """Where time is likely to be lost, before any vehicle has been seen."""
    timetable = read_timetable(feed.path, settings.timezone) if feed else None
    return no_delays(network.roads, network.labels, float(settings.matching.gps_noise_m), timetable)


def time_passes(
    known: Delays, settings: Settings, points: Iterable[pl.DataFrame], n_points: int, driven_m: int, scratch: Path
) -> Iterator[Timed]:
    """For each group of vehicles in turn."""
    n_groups = math.ceil(max(n_points / GROUP_ROWS, driven_m / GROUP_M, 1))
    groups = _equal_groups(points, max(n_points, 1) / n_groups)
    return shared_map(partial(time_group, known, settings), groups, scratch, settings.execution.threads)


def time_group(known: Delays, settings: Settings, points: pl.DataFrame) -> Timed:
    """Each fleet waits in places of its own, and its vehicles are judged against each other."""
    fleets, found = settings.all_fleets, []
    numbers = fleet_numbers(points["vehicle_id"], fleets)
    for number in np.unique(numbers):
        its_known = known if fleets[number].traces.gtfs else replace(known, timetable=None)
        its_points = points.filter(numbers == number)
        found.append(_time_fleet(its_known, fleets[number], settings.measure.max_pace_ratio, its_points))
    if len(found) == 1:
        return found[0]
    passes, calls, vehicles = ([rows for rows in frames if rows.width] for frames in zip(*found, strict=True))
    return Timed(
        *(
            pl.concat(frames).sort("vehicle_id", maintain_order=True) if frames else pl.DataFrame()
            for frames in (passes, calls, vehicles)
        )
    )


def _time_fleet(known: Delays, fleet: Fleet, max_pace_ratio: float, points: pl.DataFrame) -> Timed:
    """Records that fail the condition stand in other places and for other reasons, so they are timed apart."""
    routes = find_routes(known.graph, known.labels, steps_of(points)[0])
    has_step = points["step_m"].is_not_null() & points["segment"].is_not_null()

    def steps_where(is_kept: pl.Series) -> tuple[pl.DataFrame, Routes]:
        if is_kept.all():
            return points, routes
        return with_steps(points, is_kept), routes.only(is_kept.filter(has_step).to_numpy())

    is_traffic = meets(points, [fleet])[1]
    paces = compare_paces(known.graph, *steps_where(is_traffic), max_pace_ratio)
    is_believed = ~points["vehicle_id"].is_in(paces.drop_nulls("verdict")["vehicle_id"].implode())
    parts = {True: is_traffic} | ({False: ~is_traffic} if fleet.where else {})
    found = {kind: passes_and_calls(known, *steps_where(rows & is_believed)) for kind, rows in parts.items()}
    passes = pl.concat(rows.with_columns(is_traffic=kind) for kind, (rows, _) in found.items())
    ids = points.select("vehicle_id", "first_vehicle_id").drop_nulls().unique()
    passes = passes.join(ids, on="vehicle_id", how="left", maintain_order="left")
    calls = [rows for _, rows in found.values() if len(rows)]
    if len(calls) > 1:  # a trip may be in both parts, and each would give it calls
        calls = [passes_and_calls(known, *steps_where(is_believed))[1]]
    return Timed(
        passes.sort("vehicle_id", "entered_at") if fleet.where else passes,
        calls[0].sort("vehicle_id", "arrived_at", maintain_order=True) if calls else pl.DataFrame(),
        describe_vehicles(points, paces).with_columns(fleet=pl.lit(fleet.name, pl.String)),
    )


def _equal_groups(chunks: Iterable[pl.DataFrame], size: float) -> Iterator[pl.DataFrame]:
    """Whole vehicles, in groups of about `size` rows. Where they divide is not up to the chunks."""
    first_row = 0
    held: dict[int, list[pl.DataFrame]] = {}
    for chunk in chunks:
        runs = chunk["vehicle_id"].rle().struct.field("len").to_numpy().astype(np.int64)
        group = pl.Series("group", np.repeat((first_row + np.cumsum(runs) - runs) // size, runs).astype(int))
        for (number,), rows in chunk.with_columns(group).partition_by("group", as_dict=True).items():
            held.setdefault(int(str(number)), []).append(rows)
        first_row += len(chunk)
        for done in sorted(held)[:-1]:
            yield pl.concat(held.pop(done))
    yield from map(pl.concat, held.values())
