"""Where the modules and names of earlier releases are now. Each still imports, with a DeprecationWarning."""

import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

PACKAGE = "stc_pipeline."
# A module, or `module:name`. A name without a row of its own went with its module.
MOVES = {
    "steps.completing:CELLS_PER_WRITE": "tables.support.grid_writer:GROUP_ROWS",
    "publish.report:N_BOTTLENECKS": "publish.findings:N_BOTTLENECKS",
    "steps": "tables",
    "clock": "core.clock",
    "compiled": "core.compiled",
    "defs.cluster": "hosting.cluster",
    "defs.execute": "hosting.execute",
    "defs.instance": "hosting.instance",
    "defs.serve": "hosting.serve",
    "defs.sqlite_tuning": "hosting.sqlite_tuning",
    "errors": "core.errors",
    "evaluation.coverage": "evaluation.experiments.coverage",
    "evaluation.lags": "evaluation.experiments.lags",
    "evaluation.masks": "evaluation.experiments.masks",
    "evaluation.plots": "evaluation.output.plots",
    "evaluation.profile": "evaluation.baselines.profile",
    "evaluation.search": "evaluation.experiments.search",
    "evaluation.spatial": "evaluation.baselines.spatial",
    "evaluation.state_space": "evaluation.baselines.state_space",
    "evaluation.summary": "evaluation.output.summary",
    "evaluation.temporal": "evaluation.baselines.temporal",
    "evaluation.trips": "evaluation.experiments.trips",
    "matching.settings": "config.matching",
    "network.columns": "network.formats.columns",
    "network.directions": "network.formats.directions",
    "network.files": "network.formats.files",
    "network.gmns": "network.formats.gmns",
    "network.heap": "network.routing.heap",
    "network.labels": "network.routing.labels",
    "network.layers": "network.formats.layers",
    "network.osm": "network.formats.osm",
    "network.routing": "network.routing.router",
    "network.settings": "config.network",
    "network.text": "network.formats.text",
    "network.vector": "network.formats.vector",
    "progress": "core.progress",
    "publish.periods": "core.periods",
    "section": "config.section",
    "settings": "config.settings",
    "stc.correlation": "stc.published.correlation",
    "stc.evidence": "stc.matrix.evidence",
    "stc.features": "stc.matrix.features",
    "stc.links": "stc.matrix.neighbours",
    "stc.matrix": "stc.matrix.complete",
    "stc.matrix_links": "stc.matrix.links",
    "stc.plus": "stc.matrix.estimate",
    "stc.probes": "compat.matrix",
    "stc.profile": "stc.matrix.profile",
    "stc.published": "stc.published.sweep",
    "stc.regressor": "stc.matrix.regressor",
    "stc.scene": "stc.matrix.departures",
    "stc.task": "stc.matrix.problem",
    "stc.training": "stc.matrix.training",
    "stc.week": "stc.matrix.week",
    "steps.cell_trials": "evaluation.experiments.cells",
    "steps.checks": "tables.support.checks",
    "steps.completing": "tables.speeds",
    "steps.contenders": "evaluation.experiments.contenders",
    "steps.estimating": "tables.support.plus_inputs",
    "steps.evaluating": "evaluation.experiments.results",
    "steps.freshness": "engine.freshness",
    "steps.job": "tables.support.builder",
    "steps.loading": "tables.support.stored",
    "steps.measuring": "tables.measurement",
    "steps.models": "tables.sql_models",
    "steps.pipeline": "tables.registry",
    "steps.reading": "tables.network",
    "steps.running": "engine.runner",
    "steps.score_files": "evaluation.output.files",
    "steps.stages": "engine.stages",
    "steps.status": "tables.state.status",
    "steps.step": "engine.pipeline",
    "steps.trial": "evaluation.experiments.variant",
    "steps.trial_days": "evaluation.experiments.days",
    "steps.tuning": "evaluation.experiments.tuning",
    "steps.vehicle_trials": "evaluation.experiments.vehicles",
    "steps.work": "engine.pipeline",
    "store.model_runner": "sql.runner",
    "store.model_spec": "sql.spec",
    "store.model_tests": "sql.assertions",
    "store.models": "sql.models",
    "traces.columns": "traces.inference.columns",
    "traces.coordinates": "traces.inference.coordinates",
    "traces.days": "traces.cache.merge",
    "traces.delimited": "traces.formats.delimited",
    "traces.formats": "traces.formats.detect",
    "traces.gpx": "traces.formats.gpx",
    "traces.json_lines": "traces.formats.json_lines",
    "traces.jumps": "traces.cleaning.jumps",
    "traces.manifest": "traces.cache.manifest",
    "traces.motion": "traces.inference.motion",
    "traces.packing": "traces.cache.packing",
    "traces.parquet": "traces.formats.parquet",
    "traces.pieces": "traces.cache.pieces",
    "traces.placement": "traces.inference.placement",
    "traces.points": "traces.formats.points",
    "traces.refresh": "traces.cache.refresh",
    "traces.settings": "config.traces",
    "traces.staged": "traces.cache.staged",
    "traces.staging": "traces.cache.staging",
    "traces.streams": "traces.formats.streams",
    "traces.table": "traces.formats.table",
    "traces.times": "traces.inference.times",
    "traces.units": "traces.inference.units",
    "traces.values": "traces.inference.values",
    "traces.workbook": "traces.formats.workbook",
    "traces.zones": "traces.inference.zones",
    "cli.demo:Size": "cli.demo:DemoSize",
    "cli.export:Format": "cli.export:ExportFormat",
    "cli.ui:ARCHIVE_AFTER_DAYS": "tables.state.days:ARCHIVE_AFTER_DAYS",
    "defs.assets:SETTLED_TAG": "defs.materialise:SETTLED_TAG",
    "defs.assets:COMMAND_TAG": "defs.materialise:COMMAND_TAG",
    "defs.assets:BACKFILL_TAG": "defs.materialise:BACKFILL_TAG",
    "defs.assets:PARTITION_TAG": "defs.materialise:PARTITION_TAG",
    "defs.assets:BuildConfig": "defs.materialise:BuildConfig",
    "defs.assets:asset_of": "defs.materialise:asset_of",
    "defs.automation:JOB": "defs.location:JOB",
    "defs.build:partitions": "defs.partitions:partitions",
    "defs.cluster:dask_executor": "defs.dask:dask_executor",
    "defs.instance:OWNER_TAG": "defs.runs:OWNER_TAG",
    "defs.instance:SENSOR": "defs.location:SENSOR",
    "defs.instance:RUNNING": "defs.runs:RUNNING",
    "defs.instance:UNFINISHED": "defs.runs:UNFINISHED",
    "defs.instance:served_project": "defs.location:served_project",
    "defs.instance:process_name": "defs.runs:process_name",
    "defs.instance:is_dead": "defs.runs:is_dead",
    "defs.instance:fail_dead_runs": "defs.runs:fail_dead_runs",
    "demo.fleet:Fixes": "demo.fleet:SimulatedFixes",
    "evaluation.masks:Cells": "evaluation.baselines.cells:CellIndex",
    "publish.day:Layout": "publish.day:DayAxes",
    "publish.day:Day": "publish.day:PublishedDay",
    "compiled:leaf": "core.compiled:non_allocating_kernel",
    "measure.sums:exact": "measure.sums:to_fixed_point",
    "measure.sums:inexact": "measure.sums:from_fixed_point",
    "stc.evidence:N_FOLDS": "stc.fleet.constants:N_FOLDS",
    "stc.links:both_ways": "compat.matrix:both_ways",
    "stc.links:link_weights": "compat.matrix:link_weights",
    "publish.periods:intervals_of": "publish.day:intervals_of",
    "evaluation.trips:SLOWEST_KMH": "answers.driving:SLOWEST_KMH",
    "matching.parking:parked_stops": "compat.parking:parked_stops",
    "stc.evidence:Layout": "stc.matrix.evidence:RoadHierarchy",
    "stc.evidence:Day": "compat.matrix:day_evidence",
    "stc.features:FAINT": "stc.matrix.features:PRIOR_WEIGHT_FLOOR",
    "stc.features:HALF_SURE": "stc.matrix.features:HALF_SATURATION_WEIGHT",
    "stc.matrix_links:HALF_SURE": "stc.matrix.links:PRIOR_INTERVALS",
    "stc.profile:SHRINK": "stc.matrix.profile:PRIOR_WEIGHT",
    "stc.profile:MOST_SAY": "stc.matrix.profile:MAX_SEGMENT_WEIGHT",
    "stc.profile:day_weight": "stc.matrix.week:day_weight",
    "stc.scene:Scene": "stc.matrix.departures:Departures",
    "stc.scene:build_scene": "stc.matrix.departures:find_departures",
    "stc.task:Task": "stc.matrix.problem:DayProblem",
    "steps.checks:USUAL_DAYS": "tables.traces:USUAL_DAYS",
    "steps.checks:records_balance": "tables.traces:records_balance",
    "steps.checks:rejected_share": "tables.traces:rejected_share",
    "steps.checks:enough_records": "tables.traces:enough_records",
    "steps.checks:complete_grid": "tables.support.speed_checks:complete_grid",
    "steps.checks:plausible_speeds": "tables.support.speed_checks:plausible_speeds",
    "steps.checks:RECORDS": "tables.traces:RECORDS",
    "steps.checks:COVERAGE": "tables.measurement:COVERAGE",
    "steps.checks:SPEEDS": "tables.support.speed_checks:SPEEDS",
    "steps.checks:MATCHING": "tables.matching:MATCHING",
    "steps.completing:build_speeds": "tables.speeds:completed_speeds",
    "steps.estimating:Measured": "tables.support.evidence:Measured",
    "steps.estimating:TILE_M": "stc.fleet.constants:DISTRICT_M",
    "steps.freshness:fingerprint": "engine.pipeline:fingerprint",
    "steps.freshness:partition_name": "engine.pipeline:partition_name",
    "steps.freshness:Plan": "engine.freshness:Freshness",
    "steps.freshness:require_trace_files": "tables.state.days:require_trace_files",
    "steps.freshness:known_days": "tables.state.days:known_days",
    "steps.job:Job": "tables.support.builder:TableBuild",
    "steps.measuring:TRACKING_LEAD_S": "tables.matching:TRACKING_LEAD_S",
    "steps.measuring:build_matched_points": "tables.matching:matched_points",
    "steps.measuring:build_traversals": "tables.passes:traversals",
    "steps.measuring:build_interval_speeds": "tables.measurement:interval_speeds",
    "steps.measuring:build_probe_evidence": "tables.measurement:probe_evidence",
    "steps.measuring:build_lag_tables": "tables.measurement:lag_tables",
    "steps.measuring:build_correlation_windows": "tables.measurement:correlation_windows",
    "steps.pipeline:ROADS": "tables.support.builder:ROADS",
    "steps.pipeline:PAIRS": "tables.support.builder:PAIRS",
    "steps.pipeline:GRID": "tables.support.builder:GRID",
    "steps.pipeline:WINDOWS": "tables.measurement:WINDOWS",
    "steps.pipeline:open_work": "tables.registry:open_pipeline",
    "steps.reading:HANDOVER_FILE": "tables.support.network_file:HANDOVER_FILE",
    "steps.reading:network_sources": "tables.support.network_file:network_sources",
    "steps.reading:check_cells": "tables.support.network_file:check_cells",
    "steps.reading:read_project_network": "tables.support.network_file:read_project_network",
    "steps.reading:hand_over_network": "tables.support.network_file:hand_over_network",
    "steps.reading:build_road_segments": "tables.network:road_segments",
    "steps.reading:build_upstream_pairs": "tables.network:upstream_pairs",
    "steps.reading:trace_sources": "tables.traces:trace_sources",
    "steps.reading:build_raw_traces": "tables.traces:raw_traces",
    "steps.reading:keep_undated_rejects": "tables.traces:keep_undated_rejects",
    "steps.trial:Trial": "evaluation.experiments.variant:Variant",
    "steps.trial_days:open_trial": "evaluation.experiments.days:open_variant",
    "steps.work:Work": "engine.pipeline:Pipeline",
    "store.partitions:Build": "store.partitions:BuildRecord",
    "traces.days:TIME_BITS": "traces.cleaning.records:TIME_BITS",
    "traces.delimited:Layout": "traces.formats.delimited:TextDialect",
    "traces.manifest:Motion": "traces.inference.units:Motion",
    "traces.table:Table": "traces.formats.table:TraceTable",
    "network.osm:ACCESS_KEYS": "network.formats.osm_tags:ACCESS_KEYS",
    "network.osm:NO_ACCESS": "network.formats.osm_tags:NO_ACCESS",
    "network.osm:DIRECTIONS": "network.formats.osm_tags:DIRECTIONS",
    "network.osm:way_direction": "network.formats.osm_tags:way_direction",
    "traces.columns:name_columns": "traces.inference.layouts:name_columns",
    "traces.reader:ROUNDING_ROWS": "traces.reading:ROUNDING_ROWS",
    "network.osm:NOT_THROUGH_ROADS": "network.formats.osm_tags:NOT_THROUGH_ROADS",
    "traces.reader:ROUNDED_NUMBER": "traces.reading:ROUNDED_NUMBER",
}
# These no longer have any effect.
RETIRED: dict[str, object] = {
    "defs.sqlite_tuning:engines_reused": nullcontext,
    "matching.passes:JUNCTION_WAIT_S": 10.0,
    "matching.passes:STANDING_WAIT_S": 40.0,
    "matching.passes:SLOW_SHARE_OF_LIMIT": 0.5,
    "measure.evidence:SUREST_PASS": 4.0,
    "measure.evidence:HALF_SURE_STEP_S": 20.0,
    "stc.features:OWN_OTHER_CHANNEL": ((0, 1.0), (1, 1.0), (6, 0.3)),
    "stc.plus:VEHICLES_IN_CELL": 4,
    "stc.training:HALF_STAKE": 2.0,
    "stc.training:CROWDING_INTERVALS": 4,
    "steps.estimating:LINK_DAYS": 3,
    "steps.estimating:LOWEST_FREE_FLOW_KMH": 20.0,
    "defs.sqlite_tuning:EVENT_LOG_MODULE": "",
}
_AFFECTED = {old.partition(":")[0] for old in (*MOVES, *RETIRED)}


def _old_name(module: str, name: str) -> object:
    old = f"{module}:{name}"
    if name == "__all__" and module in MOVES and sys.modules[PACKAGE + module].__dict__.get("__file__") is None:
        own = [row.partition(":")[2] for row in (*MOVES, *RETIRED) if row.startswith(f"{module}:")]
        return [*own, *(name for name in vars(import_module(PACKAGE + MOVES[module])) if name[0] != "_")]
    if old in RETIRED:
        warnings.warn(f"{PACKAGE}{module}.{name} has no effect any more", DeprecationWarning, stacklevel=2)
        return RETIRED[old]
    if old in MOVES or (module in MOVES and not name.startswith("__")):
        new_module, _, new_name = (MOVES.get(old) or f"{MOVES[module]}:{name}").partition(":")
        found = vars(import_module(PACKAGE + new_module))
        if new_name in found and not _is_submodule(module, name):
            message = f"{PACKAGE}{module}.{name} is now {PACKAGE}{new_module}.{new_name}"
            warnings.warn(message, DeprecationWarning, stacklevel=2)
            return found[new_name]
    raise AttributeError(f"module {PACKAGE + module!r} has no attribute {name!r}")


def _is_submodule(module: str, name: str) -> bool:
    """`from package import module` asks the package for the name first."""
    return PathFinder.find_spec(name, vars(sys.modules[PACKAGE + module]).get("__path__", [])) is not None


def _answer_to_old_names(module: ModuleType) -> None:
    vars(module)["__getattr__"] = partial(_old_name, module.__name__.removeprefix(PACKAGE))


class _StandIn(Loader):
    """For a module that has gone."""

    def exec_module(self, module: ModuleType) -> None:
        new = PACKAGE + MOVES[module.__name__.removeprefix(PACKAGE)]
        warnings.warn(f"{module.__name__} is now {new}", DeprecationWarning, stacklevel=2)
        _answer_to_old_names(module)


class _WithOldNames(SourceFileLoader):
    """For one that is still there, but has lost some names."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _answer_to_old_names(module)


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith(PACKAGE) or name.removeprefix(PACKAGE) not in _AFFECTED:
            return None
        # An old checkout may have left a folder with nothing but compiled files, which has no origin.
        if (spec := PathFinder.find_spec(name, path)) and spec.origin:
            spec.loader = _WithOldNames(name, spec.origin)
            return spec
        return ModuleSpec(name, _StandIn(), is_package=True)


def keep_old_paths() -> None:
    sys.meta_path.insert(0, _Finder())
