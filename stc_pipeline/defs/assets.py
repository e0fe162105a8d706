"""The assets. Each is one table of the same name, declared with its inputs and checks in `tables/`."""

from functools import partial

import dagster as dg

from stc_pipeline.defs.location import Location
from stc_pipeline.defs.materialise import Sources, asset_of
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.project import Project

NETWORK_FILE, TRACE_FILES = ("sources", "network_file"), ("sources", "trace_files")
# What the graph shows beyond the tables that a step reads. raw_traces does not read the calendar. But with no parent
# among the tables without days, a backfill would give it a wave of runs to itself, and so start every day twice.
SOURCES: dict[str, Sources] = {"road_segments": [NETWORK_FILE], "raw_traces": [TRACE_FILES, ("calendar",)]}


def source_assets(location: Location, project: Project) -> list[dg.AssetSpec]:
    """The user's files, which the pipeline reads and never writes."""
    source = partial(dg.AssetSpec, group_name=location.name("sources"), kinds={"file"})
    settings = project.settings
    paths = [path for fleet in settings.all_fleets for path in fleet.traces.paths]
    return [
        source(location.key(*NETWORK_FILE), description="The road network.", metadata={"path": settings.network.path}),
        source(location.key(*TRACE_FILES), description="The GPS traces.", metadata={"paths": paths}),
    ]


def project_assets(
    location: Location, pipeline: Pipeline, days: dg.DailyPartitionsDefinition
) -> list[dg.AssetsDefinition]:
    """The pipeline's own tables, and one for each SQL model in dbt_like_sql/."""
    return [
        asset_of(location.root, step, days, location, SOURCES.get(step.name, ()))
        for step in pipeline.steps
        if not step.is_live
    ]
