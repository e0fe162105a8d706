"""The steps that read the user's files, and the one that depends on the network alone."""

import numpy as np

from stc_pipeline.network.upstream import upstream_pairs
from stc_pipeline.tables.builder import Job
from stc_pipeline.tables.network_file import _take_over_network, read_project_network


def build_road_segments(job: "Job") -> None:
    network = _take_over_network(job.work.project) or read_project_network(job.work.project)[0]
    job.warnings.extend(network.warnings)
    with job.writer("road_segments") as out:
        out.write(network.segments)
        out.stats["length_km"] = round(float(np.sum(network.segments["length_m"].to_numpy())) / 1000, 1)


def build_upstream_pairs(job: "Job") -> None:
    pairs = upstream_pairs(job.network.roads.graph, float(job.settings.completion.max_upstream_distance))
    with job.writer("upstream_pairs") as out:
        out.write(job.network.with_ids(pairs))
