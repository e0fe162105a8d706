"""Share of records on their true directed segment, for both matchers and fastmm, on a simulated city.

CITY holds network.geojson, traces/ and truth/points-DAY.parquet. An unmatched record counts as wrong.
"""

import argparse
from collections.abc import Iterator
from datetime import date
from pathlib import Path

import polars as pl

from benchmarks.peer import Peer, Setting
from benchmarks.projects import match, read_inputs
from benchmarks.usage import print_table
from stc_pipeline.config.matching import MatchingSettings
from stc_pipeline.engine.stored import load_network
from stc_pipeline.matching.match import prepare
from stc_pipeline.network.graph import Roads

PEER_SETTINGS = [Setting(3000, 8, 50, error_m, reverse_m) for error_m in (8, 15, 30) for reverse_m in (20, 40)]


def scores(roads: Roads, records: pl.DataFrame, truth: pl.DataFrame) -> Iterator[dict[str, object]]:
    truth = truth.filter(~pl.col("outlier")).drop_nulls("segment_id")
    truth = truth.with_columns(recorded_at=pl.col("timestamp").cast(records["recorded_at"].dtype))

    def accuracy(segments: pl.Series) -> object:
        found = records.with_columns(found=roads.ids.gather(segments))
        judged = truth.join(found, on=["vehicle_id", "recorded_at"], how="left")
        return judged["found"].eq_missing(judged["segment_id"]).mean()

    positions = records.with_columns(pl.lit(None, pl.Float32).alias(name) for name in ("speed_kmh", "heading_deg"))
    for name in ("hmm", "greedy"):
        matcher = prepare(roads, MatchingSettings(matcher=name))
        full, bare = (accuracy(match(matcher, rows)["segment"]) for rows in (records, positions))
        yield {"matcher": name, "with speed and heading": full, "positions only": bare}
    peer = Peer(roads, PEER_SETTINGS[0].max_route_m)
    best = max(accuracy(pl.Series(peer.segments(records, setting)).replace(-1, None)) for setting in PEER_SETTINGS)
    yield {"matcher": f"fastmm, best of {len(PEER_SETTINGS)}", "with speed and heading": "", "positions only": best}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("city", type=Path)
    parser.add_argument("--timezone", default="Europe/Berlin")
    parser.add_argument("--day", type=date.fromisoformat, help="default: the last")
    args = parser.parse_args()
    with read_inputs(args.city / "network.geojson", args.city / "traces", args.timezone) as store:
        day = args.day or store.days("raw_traces")[-1]
        truth = pl.read_parquet(args.city / "truth" / f"points-{day}.parquet")
        print_table(scores(load_network(store).roads, store.read("raw_traces", day), truth), decimals=4)


if __name__ == "__main__":
    main()
