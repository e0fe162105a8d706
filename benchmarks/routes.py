"""The band of `stc route` against the fares of taxis that the project never saw, and the time that routes take.

The traces are a CSV file a day, with columns vehicle_id, timestamp (epoch seconds), lon, lat and occupied.
"""

import argparse
import time
import zlib
from datetime import UTC, datetime
from pathlib import Path

import polars as pl

from benchmarks.usage import print_table, stc
from stc_pipeline.answers import routes

SCORED_DAYS, MOST_FARES, SHORTEST_M = 3, 3000, 300
# A fare that drove this much further than the route was not a trip between its ends.
MOST_DETOUR = 1.5
KM_PER_DEGREE = 111.2


def build_without_a_fifth(root: Path, args: argparse.Namespace, files: list[Path]) -> None:
    (root / "traces").mkdir(parents=True)
    for file in files:
        records = pl.read_csv(file)
        kept = [name for name in records["vehicle_id"].unique() if zlib.crc32(str(name).encode()) % 5]
        records.filter(pl.col("vehicle_id").is_in(kept)).write_csv(root / "traces" / f"{file.name[:10]}.csv")
    inputs = ("--network", args.network, "--traces", root / "traces", "--timezone", args.timezone)
    stc("init", root, *inputs, "--interval", 300, *(f"--set={setting}" for setting in args.set))
    stc("run", "--project", root)


def fares(root: Path, file: Path) -> pl.DataFrame:
    seen = pl.read_csv(root / "traces" / f"{file.name[:10]}.csv")["vehicle_id"].unique()
    records = pl.read_csv(file).filter(~pl.col("vehicle_id").is_in(seen.implode())).sort("vehicle_id", "timestamp")
    t, lon, lat = pl.col("timestamp"), pl.col("lon"), pl.col("lat")
    step_km = KM_PER_DEGREE * ((lon.diff() * lat.radians().cos()) ** 2 + lat.diff() ** 2).sqrt()
    found = (
        records.with_columns(fare=pl.struct("vehicle_id", "occupied").rle_id())
        .filter(occupied=1)
        .group_by("fare", maintain_order=True)
        .agg("lon", "lat", start=t.min(), real_s=t.max() - t.min(), gap_s=t.diff().max(), driven_km=step_km.sum())
    )
    return found.filter(pl.col("real_s").is_between(50, 3600), pl.col("gap_s") <= 150)


def scored(root: Path, trips: pl.DataFrame) -> tuple[pl.DataFrame, float]:
    asked = [
        ((lon[0], lat[0]), (lon[-1], lat[-1]), datetime.fromtimestamp(start, UTC))
        for lon, lat, start in trips.select("lon", "lat", "start").rows()
    ]
    started, found = time.process_time(), routes(root, asked)
    cpu_s, names = (
        time.process_time() - started,
        ("travel_time_s", "expected_time_s", "travel_time_low_s", "travel_time_high_s", "length_m"),
    )
    trips = trips.with_columns(
        pl.Series(name, [getattr(way, name, None) for way in found], pl.Float64) for name in names
    )
    return trips.filter(
        pl.col("length_m") >= SHORTEST_M, 1000 * pl.col("driven_km") < MOST_DETOUR * pl.col("length_m")
    ), cpu_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", type=Path)
    parser.add_argument("traces", type=Path, help="a folder")
    parser.add_argument("project", type=Path, help="where to build; it is used again if it exists")
    parser.add_argument("--timezone", default="America/Los_Angeles")
    parser.add_argument("--set", action="append", default=[], help="passed to stc init")
    args = parser.parse_args()
    files = sorted(args.traces.glob("*.csv*"))
    if not args.project.exists():
        build_without_a_fifth(args.project, args, files)
    trips = pl.concat(fares(args.project, file) for file in files[-SCORED_DAYS:]).sample(
        fraction=1, shuffle=True, seed=0
    )
    cpu_s, (lon, lat, start) = scored(args.project, trips.head(1000))[1], trips.select("lon", "lat", "start").row(0)
    trips, real_s = scored(args.project, trips.head(MOST_FARES))[0], pl.col("real_s")
    by_length = trips.group_by(from_km=(2 ** (pl.col("length_m") / 1000).log(2).floor().clip(-1, 3)).cast(int)).agg(
        fares=pl.len(),
        inside=real_s.is_between("travel_time_low_s", "travel_time_high_s").mean(),
        above=(real_s > pl.col("travel_time_high_s")).mean(),
        quickest_bias=pl.col("travel_time_s").sum() / real_s.sum() - 1,
        expected_bias=pl.col("expected_time_s").sum() / real_s.sum() - 1,
    )
    print_table(by_length.sort("from_km").to_dicts(), 3)
    ends = (f"--from={lon[0]},{lat[0]}", f"--to={lon[-1]},{lat[-1]}")
    one = stc("route", "--project", args.project, *ends, "--depart", datetime.fromtimestamp(start, UTC).isoformat())
    print_table([{"CPU s of one `stc route`": one.cpu_s, "of 1,000 routes in one call": cpu_s}])


if __name__ == "__main__":
    main()
