"""road_segments and upstream_pairs: the tables that depend on the network alone."""

import numpy as np

from stc_pipeline.engine.pipeline import fingerprint
from stc_pipeline.network import upstream
from stc_pipeline.network.former_ids import with_former_ids
from stc_pipeline.store.maps import keep_current
from stc_pipeline.tables.support.builder import ROADS, TableBuild, table
from stc_pipeline.tables.support.network_file import _take_over_network, network_sources, read_project_network


@table(sources=network_sources, revision="4")
def road_segments(build: TableBuild) -> None:
    """Reads the network file into directed segments."""
    network = _take_over_network(build.pipeline.project) or read_project_network(build.pipeline.project)[0]
    build.warnings.extend(network.warnings)
    segments, former = network.segments, build.store.read_record("road_segments")
    if former and former.inputs.get("setting network") == build.inputs.get("setting network"):
        is_same_file = former.inputs.get("network file") == build.inputs.get("network file")
        stored = build.store.read("road_segments", columns=["segment_id", "geometry"])
        segments = with_former_ids(segments, stored, is_same_file)
    keep_current(build.store)
    with build.writer("road_segments") as out:
        out.write(segments)
        out.stats["length_km"] = round(float(np.sum(segments["length_m"].to_numpy())) / 1000, 1)
        # The same file can give other ids when it comes back, since segments inherit those of the map before.
        out.stats["content"] = fingerprint([build.inputs, segments["segment_id"].to_list()])
        out.stats["is_unit_assumed"] = network.is_unit_assumed


@table(reads=(ROADS,), settings=("completion.max_upstream_distance",), revision="2")
def upstream_pairs(build: TableBuild) -> None:
    """Finds the segments from which traffic reaches each segment."""
    pairs = upstream.upstream_pairs(build.network.roads.graph, float(build.settings.completion.max_upstream_distance))
    with build.writer("upstream_pairs") as out:
        for part in pairs.iter_slices(1_000_000):
            out.write(build.network.with_ids(part))
