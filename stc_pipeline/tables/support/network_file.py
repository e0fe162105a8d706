"""The project's network file. `stc init` needs this much, and no compiled code."""

import io
import json
from datetime import date

import polars as pl

from stc_pipeline.config.settings import Settings
from stc_pipeline.core.clock import DAY_S
from stc_pipeline.core.digests import files_digest, fingerprint
from stc_pipeline.core.errors import InputError
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.network.formats.files import network_files
from stc_pipeline.network.roads import RoadNetwork
from stc_pipeline.project import Project
from stc_pipeline.store.schemas import TABLES

HANDOVER_FILE = "network.parquet"


def network_sources(pipeline: Pipeline, day: date | None) -> dict[str, str]:
    return _network_fingerprints(pipeline.project)


def _network_fingerprints(project: Project) -> dict[str, str]:
    files = network_files(project.network_path)
    # Left out while they are unset, so that the settings of a project from before them keep their fingerprint.
    newer = ("open_ways", "volume_column", "max_segment_m")
    unset = {name for name in newer if getattr(project.settings.network, name) in (None, ())}
    return {
        "network file": files_digest(files),
        "setting network": fingerprint(project.settings.network.model_dump(exclude={"path", *unset})),
    }


def check_cells(settings: Settings, n_segments: int, file: object) -> None:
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
        about = {
            "key": key,
            "warnings": json.dumps(network.warnings),
            "assumed": "yes" if network.is_unit_assumed else "",
        }
        network.segments.write_parquet(file, compression="lz4", statistics=False, metadata=about)


def take_over_network(project: Project) -> RoadNetwork | None:
    """Used once at most, so that building the table again always means reading the file again."""
    file = project.store.cache / HANDOVER_FILE
    try:
        data = file.read_bytes()
        file.unlink()
        about = pl.read_parquet_metadata(io.BytesIO(data))
        is_current = pl.read_parquet_schema(io.BytesIO(data)).keys() == set(TABLES["road_segments"].arrow_schema.names)
        if is_current and about["key"] == fingerprint(_network_fingerprints(project)):
            return RoadNetwork(pl.read_parquet(data), [], json.loads(about["warnings"]), bool(about["assumed"]))
    except (OSError, KeyError, pl.exceptions.PolarsError):
        pass
    return None
