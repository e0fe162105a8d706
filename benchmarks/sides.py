"""Match a project's last day with one matcher, and print the figures as JSON. The other benchmarks call this."""

import argparse
import json
from collections.abc import Iterable
from pathlib import Path

import polars as pl

from benchmarks.peer import Peer, Setting
from benchmarks.projects import match
from benchmarks.usage import Clock
from stc_pipeline.config.matching import MatchingSettings
from stc_pipeline.engine.stored import load_network
from stc_pipeline.matching.match import prepare
from stc_pipeline.network.graph import Roads
from stc_pipeline.project import open_project

CHUNK_ROWS = 500_000


def ours(roads: Roads, chunks: list[pl.DataFrame], threads: int) -> tuple[Clock, Clock, int]:
    """Preparation, matching (with parking and every output column), and the records given a segment."""
    preparation, matching = Clock(), Clock()
    with preparation.running():
        matcher = prepare(roads, MatchingSettings())
        match(matcher, [chunks[0].head(100)])  # loads the compiled kernels
    with matching.running():
        points = match(matcher, chunks, threads)
    return preparation, matching, points["segment"].count()


def theirs(roads: Roads, chunks: Iterable[pl.DataFrame], max_route_m: float) -> tuple[Clock, Clock, int]:
    peer = Peer(roads, max_route_m)
    n_matched = sum(peer.count_matched(chunk, Setting(max_route_m)) for chunk in chunks)
    return peer.preparation, peer.matching, n_matched


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("side", choices=["stc", "fastmm"])
    parser.add_argument("project", type=Path)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--max-route-m", type=float, default=2000, help="for fastmm")
    args = parser.parse_args()
    store = open_project(args.project).store
    day, roads = store.days("raw_traces")[-1], load_network(store).roads
    chunks = store.vehicle_chunks("raw_traces", day, CHUNK_ROWS)
    if args.side == "stc":
        preparation, matching, n_matched = ours(roads, list(chunks), args.threads)
    else:
        preparation, matching, n_matched = theirs(roads, chunks, args.max_route_m)
    counts = {"records": store.read_record("raw_traces", day).rows, "matched": n_matched}
    print(json.dumps({"preparation": vars(preparation), "matching": vars(matching), **counts}))


if __name__ == "__main__":
    main()
