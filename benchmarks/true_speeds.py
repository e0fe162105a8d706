"""Both methods, and a profile scaled by the day's city-wide factor, against a simulated city's true speeds.

CITY holds network.geojson, traces/*.csv.gz and truth/speeds-DAY.parquet.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from benchmarks.truth import CELL, SHORT_PIECE_M, is_jam, relative_error, true_cells
from benchmarks.usage import print_table, stc
from stc_pipeline.engine.stored import load_network
from stc_pipeline.evaluation.experiments.contenders import scaled_by_passes, travel_time_profile
from stc_pipeline.evaluation.experiments.variant import Variant
from stc_pipeline.project import Project, open_project
from stc_pipeline.stages.network import number_of
from stc_pipeline.tables.registry import open_pipeline


def scores(project: Project, truth_folder: Path) -> dict[str, object]:
    """On the last day."""
    store, network = project.store, load_network(project.store)
    day = store.days("completed_speeds")[-1]
    cells = (
        true_cells(truth_folder, day, store.read("road_segments"))
        .join(store.read("completed_speeds", day), on=CELL)
        .join(store.read("predicted_speeds", day).rename({"speed_kmh": "forecast"}), on=CELL)
    )
    variant = Variant(open_pipeline(project), project.settings, network)
    profile = scaled_by_passes(variant, day, travel_time_profile(variant, day))
    at = network.with_rows(cells).select(number_of("interval_start", project.grid(day)), "segment").to_numpy()
    cells = cells.with_columns(profile=profile[tuple(at.T)])
    is_visited = pl.col("segment_id").is_in(store.read("traversals", day)["segment_id"].unique().implode())
    is_in_band, found = pl.col("truth").is_between("speed_low_kmh", "speed_high_kmh"), is_jam("speed_kmh")
    return cells.select(
        cells=pl.len(),
        completed=relative_error("speed_kmh"),
        scaled_profile=relative_error("profile"),
        short_pieces=relative_error("speed_kmh", pl.col("length_m") < SHORT_PIECE_M),
        forecast=relative_error("forecast"),
        in_band=is_in_band.mean(),
        unvisited_in_band=is_in_band.filter(~is_visited).mean(),
        jams_found=found.filter(is_jam("truth")).mean(),
        jams_true=is_jam("truth").filter(found).mean(),
    ).row(0, named=True)


def runs(args: argparse.Namespace, scratch: Path) -> Iterator[dict[str, object]]:
    full, bare = args.city / "traces", scratch / "positions"
    bare.mkdir()
    for file in full.glob("*.csv.gz"):
        pl.read_csv(file, infer_schema=False).drop("speed_kmh", "heading").write_csv(bare / file.stem)
    for name, traces in (("with speeds", full), ("positions only", bare)):
        for method in args.method or ("stc_plus", "stc"):
            root = scratch / f"{traces.name}-{method}"
            options = ("--timezone", args.timezone, "--interval", args.interval, "--method", method)
            stc("init", root, "--network", args.city / "network.geojson", "--traces", traces, *options)
            stc("run", "--project", root)
            yield {"records": name, "method": method, **scores(open_project(root), args.city / "truth")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("city", type=Path)
    parser.add_argument("--timezone", default="Europe/Berlin")
    parser.add_argument("--interval", type=int, default=80, help="that of the truth")
    parser.add_argument("--method", action="append", help="default: both")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print_table(runs(args, Path(scratch)), decimals=4)


if __name__ == "__main__":
    main()
