"""The steps that read the user's files, and the one that depends on the network alone."""

import hashlib
import io
import json
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from stc_pipeline.clock import DAY_S
from stc_pipeline.errors import InputError, StcError
from stc_pipeline.network.files import network_files
from stc_pipeline.network.roads import RoadNetwork
from stc_pipeline.project import Project
from stc_pipeline.settings import Settings
from stc_pipeline.steps.freshness import fingerprint
from stc_pipeline.steps.work import Work
from stc_pipeline.store.partitions import NO_DAY

if TYPE_CHECKING:  # it loads Numba, which `stc init` does without
    from stc_pipeline.steps.job import Job

HANDOVER_FILE = "network.parquet"


@lru_cache(maxsize=64)
def _digest(file: Path, size: int, changed_ns: int) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def network_sources(work: Work, day: date | None) -> dict[str, str]:
    return _network_fingerprints(work.project)


def _network_fingerprints(project: Project) -> dict[str, str]:
    """By content, not path or time, so that a copied or moved project stays fresh."""
    files = network_files(project.network_path)
    return {
        "network file": fingerprint([_digest(file, file.stat().st_size, file.stat().st_ctime_ns) for file in files]),
        "setting network": fingerprint(project.settings.network.model_dump(exclude={"path"})),
    }


def check_cells(settings: Settings, n_segments: int, file: Path) -> None:
    cells, limit = n_segments * -(-DAY_S // settings.interval_s), settings.execution.max_cells_per_day
    if cells > limit:
        cause = f"{n_segments:,} segments at {settings.interval_s} s make {cells:,} cells a day, more than {limit:,}"
        fix = "Raise interval_s, set network.bbox or network.road_classes, or raise execution.max_cells_per_day"
        raise InputError(file, cause, fix)


def read_project_network(project: Project) -> tuple[RoadNetwork, str]:
    """The network, and the fingerprint of what it was read from."""
    # GDAL, PROJ and osmium take a second to load, and no other step needs them.
    from stc_pipeline.network.read import read_network

    key = fingerprint(_network_fingerprints(project))
    return read_network(project.network_path, project.settings.network), key


def hand_over_network(project: Project, network: RoadNetwork, key: str) -> None:
    """Leave what `stc init` has read for the first run, which so need not read the file again."""
    with project.store.replacing(project.store.cache / HANDOVER_FILE) as draft, draft.open("wb") as file:
        about = {"key": key, "warnings": json.dumps(network.warnings)}
        network.segments.write_parquet(file, compression="lz4", statistics=False, metadata=about)


def _take_over_network(project: Project) -> RoadNetwork | None:
    """Used once at most, so that building the table again always means reading the file again."""
    file = project.store.cache / HANDOVER_FILE
    try:
        data = file.read_bytes()
        file.unlink()
        about = pl.read_parquet_metadata(io.BytesIO(data))
        if about["key"] == fingerprint(_network_fingerprints(project)):
            return RoadNetwork(pl.read_parquet(data), [], json.loads(about["warnings"]))
    except (OSError, KeyError, pl.exceptions.PolarsError):
        pass
    return None


def build_road_segments(job: "Job") -> None:
    network = _take_over_network(job.work.project) or read_project_network(job.work.project)[0]
    job.warnings.extend(network.warnings)
    with job.writer("road_segments") as out:
        out.write(network.segments)
        out.stats["length_km"] = round(float(np.sum(network.segments["length_m"].to_numpy())) / 1000, 1)


def build_upstream_pairs(job: "Job") -> None:
    from stc_pipeline.network.upstream import upstream_pairs

    pairs = upstream_pairs(job.network.roads.graph, float(job.settings.completion.max_upstream_distance))
    with job.writer("upstream_pairs") as out:
        out.write(job.network.with_ids(pairs))


def trace_sources(work: Work, day: date | None) -> dict[str, str]:
    unreadable = [failure.message for failure in work.staged.failures if day in failure.days]
    return {"trace files": work.staged.fingerprint(day)} | ({"unreadable files": "yes"} if unreadable else {})


def build_raw_traces(job: "Job") -> None:
    staged, day = job.work.staged, job.grid.day
    # Going on without a file would replace a good day by a thinner one.
    if unreadable := [failure.message for failure in staged.failures if day in failure.days]:
        raise StcError("\n".join(unreadable))
    total, done = staged.rows_read(day), 0
    if not total:
        job.warnings.append(f"{day} has no traces; its speeds are estimates, and none is marked as measured.")
    with job.writer("raw_traces") as accepted_out, job.writer("rejected_records") as rejected_out:
        for accepted, rejected in staged.read_day(day, job.settings.execution.chunk_rows):
            accepted_out.write(accepted)
            rejected_out.write(rejected)
            done += len(accepted) + len(rejected)
            job.report(done, total)
        accepted_out.stats["rows_read"] = total
    keep_undated_rejects(job.work)


def keep_undated_rejects(work: Work) -> None:
    """Rows that belong to no day have a partition of their own, with `day` NULL."""
    inputs = {"trace files": work.staged.fingerprint(None)}
    built = work.store.build("rejected_records", NO_DAY)
    if built is None or built.inputs != inputs:
        with work.store.writer("rejected_records", NO_DAY, inputs) as out:
            out.write(work.staged.undated_rejects())
