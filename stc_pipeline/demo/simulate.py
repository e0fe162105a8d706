"""Write a simulated city's network, its fleet's traces, and the truth behind them."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.core.clock import DAY_S, US, DayGrid
from stc_pipeline.core.compiled import Array, ordered_map
from stc_pipeline.demo.city import TIMEZONE, write_city
from stc_pipeline.demo.fleet import Fleet, build_fleet, drive
from stc_pipeline.demo.records import bad_rows, observe
from stc_pipeline.demo.sizes import SIZES, SizeName
from stc_pipeline.demo.streets import Streets, build_streets
from stc_pipeline.demo.traffic import STEP_S, choose_bottlenecks, mean_speeds_kmh, running_speeds
from stc_pipeline.demo.works import (
    CLOSED_FROM_H,
    CLOSED_UNTIL_H,
    WORKS_BLOCKS,
    WORKS_SPEED_SHARE,
    avenue,
    bridge,
    points_of,
)
from stc_pipeline.network.read import read_network

VEHICLES_AT_ONCE = 200  # bounds memory; each batch has its own random stream, so threads change nothing
CITY, SIGNALS, FLEET, HABITUAL_TRAFFIC, DAILY_TRAFFIC, SHIFTS, NOISE = range(7)  # the random streams


@dataclass(frozen=True)
class DemoFiles:
    network: Path
    traces: Path
    truth: Path
    timezone: str
    interval_s: int
    n_records: int  # rows in the trace files, the bad ones included
    n_bad_rows: int
    corridor: list[list[float]] = field(default_factory=list)


def simulate(
    folder: Path, size: SizeName, first_day: date, days: int, seed: int = 0, works_from: date = date.max
) -> DemoFiles:
    """The city depends on `size` and `seed`; day k's traffic on those and k, whatever its date."""
    scale = SIZES[size]
    network, traces, truth = folder / "network.geojson", folder / "traces", folder / "truth"
    traces.mkdir(parents=True, exist_ok=True)
    truth.mkdir(exist_ok=True)
    write_city(network, scale, _stream(seed, CITY))
    # Vehicles drive on what the reader makes of the file, so the truth has the pipeline's segment ids.
    segments = read_network(network, NetworkSettings()).segments
    streets = build_streets(segments, _stream(seed, SIGNALS))
    corridor = avenue(streets, segments["name"])
    works = corridor[max(len(corridor) - WORKS_BLOCKS, 0) // 2 :][:WORKS_BLOCKS]
    bottlenecks = choose_bottlenecks(streets, scale.n_bottlenecks)
    closed = []
    if bottlenecks:
        closed = bridge(streets, segments["name"], corridor).tolist()
        corridor = corridor[streets.remoteness[corridor] < 0.7]  # it ends at junctions in town
    fleet = build_fleet(streets, scale, _stream(seed, FLEET), closed)

    def traffic(number: int) -> tuple[Array, Array]:
        """[step, segment]: the speeds, and whether the road is closed."""
        streams = _stream(seed, HABITUAL_TRAFFIC), _stream(seed, DAILY_TRAFFIC, number)
        speeds = running_speeds(streets, scale.n_incidents, *streams, bottlenecks)
        is_closed = np.zeros(speeds.shape, bool)
        if first_day + timedelta(days=number - 1) >= works_from:
            speeds[:, works] *= WORKS_SPEED_SHARE
            is_closed[CLOSED_FROM_H * 3600 // STEP_S : CLOSED_UNTIL_H * 3600 // STEP_S, closed] = True
        return speeds, is_closed

    counts = np.zeros(2, int)
    today = traffic(0)  # day 0 is not written: its late shifts fill the first night
    for number in range(1, days + 1):
        grid = DayGrid(first_day + timedelta(days=number - 1), TIMEZONE, scale.interval_s)
        yesterday, today = today, traffic(number)
        _true_speeds(today[0], streets, grid).write_parquet(truth / f"speeds-{grid.day}.parquet")
        files = traces / f"{grid.day}.csv", truth / f"points-{grid.day}.parquet"
        speeds, is_closed = (np.concatenate(both) for both in zip(yesterday, today, strict=True))
        counts += _write_records(*files, grid, fleet, streets, speeds, is_closed, seed, number)
    n_rows, n_bad = counts.tolist()
    return DemoFiles(network, traces, truth, TIMEZONE, scale.interval_s, n_rows, n_bad, points_of(streets, corridor))


def _stream(seed: int, purpose: int, day: int = 0, batch: int = 0) -> np.random.Generator:
    return np.random.default_rng([purpose, day, batch, seed % 2**64])


def _instants(microseconds: Array) -> pl.Series:
    return pl.Series(microseconds).cast(pl.Datetime("us", "UTC"))


def _true_speeds(running_ms: Array, streets: Streets, grid: DayGrid) -> pl.DataFrame:
    speeds = mean_speeds_kmh(running_ms, streets, grid.interval_s)
    interval, segment = np.indices(speeds.shape).reshape(2, -1)
    return pl.DataFrame(
        {
            "segment_id": streets.ids.gather(segment),
            "interval_start": _instants(grid.start_us + interval * grid.interval_us),
            "speed_kmh": speeds.ravel().astype(np.float32),
        }
    )


def _write_records(
    trace: Path,
    truth: Path,
    grid: DayGrid,
    fleet: Fleet,
    streets: Streets,
    speeds: Array,
    is_closed: Array,
    seed: int,
    number: int,
) -> tuple[int, int]:
    """Returns the number of rows, and of bad rows among them."""
    n_vehicles = len(fleet.pace)
    seeds = np.stack([_stream(seed, SHIFTS, day).integers(2**31, size=n_vehicles) for day in (number - 1, number)])
    vehicle_ids = pl.Series([f"cab{vehicle + 1:04d}" for vehicle in range(n_vehicles)])
    instants = _instants(grid.start_us + np.arange(DAY_S) * US)
    clock = instants.dt.convert_time_zone(TIMEZONE).dt.to_string("%Y-%m-%dT%H:%M:%S%:z")

    def batch(first: int) -> tuple[pl.DataFrame, pl.DataFrame]:
        rng = _stream(seed, NOISE, number, first)
        numbers = range(first, min(first + VEHICLES_AT_ONCE, n_vehicles))
        fixes = drive(fleet, numbers, streets, speeds, seeds, is_closed)
        observed, is_wild = observe(fixes, fleet, streets, rng)
        vehicles = pl.DataFrame({"vehicle_id": vehicle_ids.gather(fixes.vehicle)})
        points = vehicles.with_columns(
            recorded_at=instants.gather(fixes.second),
            segment_id=streets.ids.gather(fixes.segment),
            is_parked=fixes.is_parked,
            is_wild=is_wild,
        )
        records = vehicles.with_columns(timestamp=clock.gather(fixes.second)).hstack(observed)
        records = records[np.argsort(fixes.second, kind="stable")]  # as a server would log them
        return pl.concat([records, bad_rows(records, rng)]), points

    n_rows = n_good = 0
    writer = None
    with trace.open("wb") as stream:
        for records, points in ordered_map(batch, range(0, n_vehicles, VEHICLES_AT_ONCE)):
            records.write_csv(stream, include_header=n_rows == 0)
            table = points.to_arrow()
            writer = writer or pq.ParquetWriter(truth, table.schema, compression="zstd")
            writer.write_table(table)
            n_rows, n_good = n_rows + records.height, n_good + points.height
    if writer:
        writer.close()
    return n_rows, n_rows - n_good
