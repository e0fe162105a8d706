"""Make a project that has not been run: a day of the demo, or a square grid of any size. Other benchmarks call this."""

import argparse
import json
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from stc_pipeline.cli.demo import create_demo
from stc_pipeline.cli.init import create_project
from stc_pipeline.core.clock import DayGrid

DAY = DayGrid(date(2024, 5, 6), "UTC", 300)
BLOCK_M = 200
M_PER_DEGREE = 111_000  # the grid lies just off the equator
CORNER = np.array([10.0, 1.0])
RECORDS_PER_VEHICLE = 1000
REPORT_S = 20
# A sparse fleet gives positions alone, each vehicle at a period of its own, and stands for half of its time.
SPARSE_RECORDS, SPARSE_REPORT_S = 135, (60, 600)
NOISE_M = 6


def write_grid(file: Path, side: int) -> None:
    """Two-way streets between side x side junctions. Every fifth is a main road."""
    features = [
        {
            "type": "Feature",
            "properties": {"oneway": "no", "maxspeed": 30 if across % 5 else 60},
            "geometry": {"type": "LineString", "coordinates": (CORNER + ends * BLOCK_M / M_PER_DEGREE).tolist()},
        }
        for along, across in np.ndindex(side - 1, side)
        for eastwards in [np.array([(along, across), (along + 1, across)])]
        for ends in (eastwards, eastwards[:, ::-1])
    ]
    file.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def wander(vehicle: int, side: int, day: int = 0, is_sparse: bool = False) -> pl.DataFrame:
    """A few blocks east or west, then a few north or south, and so on, at a speed that wavers."""
    rng, n_records = np.random.default_rng([vehicle, day]), SPARSE_RECORDS if is_sparse else RECORDS_PER_VEHICLE
    report_s = int(np.exp(rng.uniform(*np.log(SPARSE_REPORT_S)))) if is_sparse else REPORT_S
    speed_ms = rng.uniform(4, 8) + rng.uniform(-2, 2, n_records)
    if is_sparse:
        speed_ms[n_records // 2 :] = 0
    blocks = np.cumsum(speed_ms) * report_s / BLOCK_M
    legs = rng.integers(1, 7, RECORDS_PER_VEHICLE)
    moves = np.eye(2)[np.arange(len(legs)) % 2] * (legs * rng.choice([-1, 1], len(legs)))[:, None]
    corners = rng.integers(side, size=2) + np.cumsum(moves, axis=0)
    place = np.column_stack([np.interp(blocks, np.cumsum(legs), axis) for axis in corners.T])
    place = np.abs(place % (2 * side - 2) - (side - 1))  # turning back at the edge
    lon, lat = (CORNER + (place * BLOCK_M + rng.normal(0, NOISE_M, place.shape)) / M_PER_DEGREE).round(6).T
    start_s = DAY.start_us // 1_000_000 + 86_400 * day + rng.integers(86_400 - n_records * report_s)
    columns = {"timestamp": start_s + report_s * np.arange(len(lon)), "lon": lon, "lat": lat}
    speeds = {} if is_sparse else {"speed_kmh": (3.6 * speed_ms).round(1)}
    return pl.DataFrame({"vehicle_id": f"v{vehicle}", **columns, **speeds})


def create_grid(root: Path, side: int, n_records: int, n_days: int = 1, is_sparse: bool = False) -> None:
    root.mkdir(parents=True)
    write_grid(root / "grid.geojson", side)
    with (root / "traces.csv").open("wb") as file:
        for day, vehicle in np.ndindex(n_days, n_records // (SPARSE_RECORDS if is_sparse else RECORDS_PER_VEHICLE)):
            wander(vehicle, side, day, is_sparse).write_csv(file, include_header=not (day or vehicle))
    inputs = {"network": {"path": "grid.geojson"}, "traces": {"paths": ["traces.csv"]}}
    create_project(root, {"timezone": DAY.timezone, "interval_s": DAY.interval_s, **inputs}, force=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("project", type=Path)
    kind = parser.add_mutually_exclusive_group(required=True)
    kind.add_argument("--demo", choices=["tiny", "small", "paper"])
    kind.add_argument("--grid", type=int, nargs=2, metavar=("SIDE", "RECORDS"))
    parser.add_argument("--days", type=int, default=1)
    parser.add_argument("--sparse", action="store_true", help="on the grid: records 1 to 10 minutes apart")
    args = parser.parse_args()
    if args.demo:
        create_demo(args.project.resolve(), args.demo, DAY.day, args.days)
    else:
        create_grid(args.project.resolve(), *args.grid, args.days, args.sparse)


if __name__ == "__main__":
    main()
