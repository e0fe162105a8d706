"""Route accuracy on the real tracks of Kubicka et al. (IEEE IV 2015), for the default matcher and fastmm.

A track scores the length that the found and the true route have in common, in order, over the longer of the two.
The total weights each track by the length of its true route.
"""

import argparse
import io
import tarfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
import pyproj
import shapely

from benchmarks.peer import Peer, Setting
from benchmarks.projects import match
from benchmarks.usage import print_table
from stc_pipeline.config.matching import MatchingSettings
from stc_pipeline.core.compiled import Array
from stc_pipeline.matching.match import prepare
from stc_pipeline.matching.passes import traversals
from stc_pipeline.network.graph import Roads, build_roads
from stc_pipeline.network.tags import UNCLASSED_LIMIT_KMH

# The networks have a segment for every straight piece, so a fix has many near it.
PEER_SETTING = Setting(max_route_m=300, candidates=16)


def read_tracks(archive: Path) -> Iterator[tuple[str, Roads, pl.DataFrame, Array]]:
    """Name, network, records and true route."""
    with tarfile.open(archive) as tar:
        files = {Path(member.name).name: tar.extractfile(member).read() for member in tar if member.isfile()}
    for name in sorted({Path(file).stem for file in files}):
        track, nodes, arcs, route = (
            np.loadtxt(io.BytesIO(files[f"{name}.{part}"])) for part in ("track", "nodes", "arcs", "route")
        )
        records = pl.DataFrame({"lon": track[:, 0], "lat": track[:, 1]}).with_columns(
            *(pl.lit(None, pl.Float32).alias(column) for column in ("speed_kmh", "heading_deg")),
            vehicle_id=pl.lit(name),
            recorded_at=pl.Series(np.rint(track[:, 2] * 1e6).astype(np.int64)).cast(pl.Datetime("us", "UTC")),
        )
        yield name, _roads(nodes, arcs.astype(int)), records, route.astype(int)


def _roads(nodes: Array, arcs: Array) -> Roads:
    ends = nodes[arcs]
    columns = {
        "segment_id": np.arange(len(arcs)),
        "from_node": arcs[:, 0],
        "to_node": arcs[:, 1],
        "length_m": pyproj.Geod(ellps="WGS84").inv(*ends[:, 0].T, *ends[:, 1].T)[2],
        "geometry": shapely.to_wkb(shapely.linestrings(ends)).tolist(),
    }
    unknown = {"road_class": pl.lit(None, pl.String), "speed_limit_kmh": float(UNCLASSED_LIMIT_KMH)}
    return build_roads(pl.DataFrame(columns).with_columns(**unknown))


def route_score(found: Array, true: Array, length_m: Array) -> float:
    """By the longest common subsequence, in metres."""
    common = np.zeros(len(true) + 1)
    for segment in found:
        common[1:] = np.maximum.accumulate(np.maximum(common[1:], common[:-1] + (true == segment) * length_m[segment]))
    return float(common[-1] / max(length_m[found].sum(), length_m[true].sum()))


def our_route(roads: Roads, records: pl.DataFrame) -> Array:
    matcher = prepare(roads, MatchingSettings())
    segments = traversals(roads.graph, matcher.labels, match(matcher, [records]))["segment"]
    # Parking cuts a pass in two.
    return segments.rle().struct.field("value").to_numpy()


def peer_route(roads: Roads, records: pl.DataFrame) -> Array:
    return Peer(roads, PEER_SETTING.max_route_m).route(records, PEER_SETTING)


def scores(archive: Path) -> Iterator[dict[str, object]]:
    rows = []
    for name, roads, records, true in read_tracks(archive):
        row = {"track": name, "segments": len(roads), "km": float(roads.graph.length_m[true].sum() / 1000)}
        for side, find in (("stc", our_route), ("fastmm", peer_route)):
            started = time.process_time()
            row[side] = route_score(find(roads, records), true, roads.graph.length_m)
            row[f"{side} CPU s"] = time.process_time() - started
        rows.append(row)
        yield row
    table = pl.DataFrame(rows)
    weighted = {side: table[side].dot(table["km"]) / table["km"].sum() for side in ("stc", "fastmm")}
    yield table.sum().row(0, named=True) | {"track": "all"} | weighted


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive", type=Path, help="a tar file of NAME.track, .nodes, .arcs and .route")
    print_table(scores(parser.parse_args().archive), decimals=3)


if __name__ == "__main__":
    main()
