"""The assets. Each is one table of the same name, declared with its inputs and checks in `tables/`."""

from functools import partial

import dagster as dg

from stc_pipeline.defs.location import Location
from stc_pipeline.defs.materialise import asset_of
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.project import Project
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables import answers, matching, measurement, network, passes, speeds, traces
from stc_pipeline.tables.builder import Declaration

NETWORK_FILE, TRACE_FILES = ("sources", "network_file"), ("sources", "trace_files")


def source_assets(location: Location, project: Project) -> list[dg.AssetSpec]:
    """The user's files, which the pipeline reads and never writes."""
    source = partial(dg.AssetSpec, group_name=location.name("sources"), kinds={"file"})
    settings = project.settings
    return [
        source(location.key(*NETWORK_FILE), description="The road network.", metadata={"path": settings.network.path}),
        source(location.key(*TRACE_FILES), description="The GPS traces.", metadata={"paths": settings.traces.paths}),
    ]


def project_assets(
    location: Location, pipeline: Pipeline, days: dg.DailyPartitionsDefinition
) -> list[dg.AssetsDefinition]:
    def asset(table: Declaration, *sources: tuple[str, ...]) -> dg.AssetsDefinition:
        return asset_of(location.root, pipeline.step_of[table.name], days, location, sources, table.function.__doc__)

    return [
        asset(network.road_segments, NETWORK_FILE),
        asset(network.upstream_pairs),
        asset(traces.raw_traces, TRACE_FILES),  # and rejected_records
        asset(matching.matched_points),
        asset(matching.network_gaps),
        asset(passes.traversals),  # and stop_calls
        asset(measurement.interval_speeds),
        asset(measurement.probe_evidence),
        asset(measurement.lag_tables),
        asset(measurement.correlation_windows),
        asset(speeds.completed_speeds),  # and predicted_speeds, pair_correlations
        asset(answers.congestion_events),
        asset(answers.corridor_segments),
        asset(answers.corridor_times),
        # One for each SQL model in dbt_like_sql/.
        *(asset_of(location.root, step, days, location) for step in pipeline.steps if step.name not in TABLES),
    ]
