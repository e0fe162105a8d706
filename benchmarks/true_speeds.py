"""Both methods against a simulated city's true speeds, on its last day.

CITY holds network.geojson, traces/*.csv.gz and truth/speeds-DAY.parquet. Only this script reads the truth.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from benchmarks.usage import print_table, stc
from stc_pipeline.project import open_project
from stc_pipeline.store.partitions import Store

CELL = ["segment_id", "interval_start"]
# Below these, a true speed is one vehicle's moment rather than the state of a road.
SHORTEST_M, FEWEST_VEHICLE_SECONDS = 50, 10


def relative_error(column: str) -> pl.Expr:
    return ((pl.col(column) - pl.col("truth")).pow(2).sum() / pl.col("truth").pow(2).sum()).sqrt()


def scores(store: Store, truth_folder: Path) -> Iterator[dict[str, object]]:
    day = store.days("completed_speeds")[-1]
    long = store.read("road_segments").filter(pl.col("length_m") >= SHORTEST_M)
    cells = (
        pl.read_parquet(truth_folder / f"speeds-{day}.parquet")
        .filter(pl.col("vehicle_seconds") >= FEWEST_VEHICLE_SECONDS)
        .select("segment_id", pl.col("interval_start").cast(pl.Datetime("us", "UTC")), truth="speed_kmh")
        .join(long, on="segment_id", how="semi")
        .join(store.read("completed_speeds", day), on=CELL)
        .join(store.read("predicted_speeds", day).rename({"speed_kmh": "forecast"}), on=CELL)
    )
    is_visited = pl.col("segment_id").is_in(store.read("traversals", day)["segment_id"].unique().implode())
    for name, rows in (("all", cells), ("visited", cells.filter(is_visited)), ("others", cells.filter(~is_visited))):
        found = rows.select(
            cells=pl.len(),
            completed=relative_error("speed_kmh"),
            forecast=relative_error("forecast"),
            bias_kmh=(pl.col("speed_kmh") - pl.col("truth")).mean(),
            in_band=pl.col("truth").is_between("speed_low_kmh", "speed_high_kmh").mean(),
        )
        yield {"segments": name, **found.row(0, named=True)}


def runs(args: argparse.Namespace, scratch: Path) -> Iterator[dict[str, object]]:
    full, bare = args.city / "traces", scratch / "positions"
    bare.mkdir()
    for file in full.glob("*.csv.gz"):
        pl.read_csv(file, infer_schema=False).drop("speed_kmh", "heading").write_csv(bare / file.stem)
    for name, traces in (("with speeds", full), ("positions only", bare)):
        for method in ("stc_plus", "stc"):
            root = scratch / f"{traces.name}-{method}"
            options = ("--timezone", args.timezone, "--interval", args.interval, "--method", method)
            stc("init", root, "--network", args.city / "network.geojson", "--traces", traces, *options)
            stc("run", "--project", root)
            for row in scores(open_project(root).store, args.city / "truth"):
                yield {"records": name, "method": method, **row}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("city", type=Path)
    parser.add_argument("--timezone", default="Europe/Berlin")
    parser.add_argument("--interval", type=int, default=80, help="that of the truth")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print_table(runs(args, Path(scratch)), decimals=4)


if __name__ == "__main__":
    main()
