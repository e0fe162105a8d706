"""The steps that read the user's files, and the one that depends on the network alone."""

import numpy as np

from stc_pipeline.network.upstream import upstream_pairs
from stc_pipeline.tables.builder import TableBuild
from stc_pipeline.tables.network_file import _take_over_network, read_project_network


def build_road_segments(build: "TableBuild") -> None:
    network = _take_over_network(build.pipeline.project) or read_project_network(build.pipeline.project)[0]
    build.warnings.extend(network.warnings)
    with build.writer("road_segments") as out:
        out.write(network.segments)
        out.stats["length_km"] = round(float(np.sum(network.segments["length_m"].to_numpy())) / 1000, 1)


def build_upstream_pairs(build: "TableBuild") -> None:
    pairs = upstream_pairs(build.network.roads.graph, float(build.settings.completion.max_upstream_distance))
    with build.writer("upstream_pairs") as out:
        out.write(build.network.with_ids(pairs))
