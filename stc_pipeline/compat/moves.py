"""Where the modules and names of earlier releases are now. Each still imports, with a DeprecationWarning."""

import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

PACKAGE = "stc_pipeline."
# For each old module, the modules that now have its names. Each name is taken from the first that has it.
HOMES = {
    "cli.ui": ["tables.state.days"],
    "clock": ["core.clock"],
    "compiled": ["core.compiled"],
    "defs.assets": ["defs.materialise"],
    "defs.automation": ["defs.location"],
    "defs.build": ["defs.partitions"],
    "defs.cluster": ["defs.dask", "hosting.worker"],
    "defs.execute": ["hosting.execute", "hosting.worker"],
    "defs.instance": ["hosting.instance", "defs.runs", "defs.location", "hosting.pool"],
    "defs.serve": ["hosting.serve"],
    "defs.sqlite_tuning": ["hosting.sqlite_tuning"],
    "errors": ["core.errors"],
    "evaluation.coverage": ["evaluation.experiments.coverage"],
    "evaluation.lags": ["evaluation.experiments.lags"],
    "evaluation.masks": ["evaluation.experiments.masks"],
    "evaluation.plots": ["evaluation.output.plots"],
    "evaluation.profile": ["evaluation.baselines.profile"],
    "evaluation.search": ["evaluation.experiments.search"],
    "evaluation.spatial": ["evaluation.baselines.spatial"],
    "evaluation.state_space": ["evaluation.baselines.state_space"],
    "evaluation.summary": ["evaluation.output.summary"],
    "evaluation.temporal": ["evaluation.baselines.temporal"],
    "evaluation.trips": ["evaluation.experiments.trips", "answers.driving"],
    "matching.parking": ["compat.parking"],
    "matching.settings": ["config.matching"],
    "network.columns": ["network.formats.columns"],
    "network.directions": ["network.formats.directions"],
    "network.files": ["network.formats.files"],
    "network.gmns": ["network.formats.gmns"],
    "network.heap": ["network.routing.heap"],
    "network.labels": ["network.routing.labels"],
    "network.layers": ["network.formats.layers"],
    "network.osm": ["network.formats.osm", "network.formats.osm_tags"],
    "network.routing": ["network.routing.router"],
    "network.settings": ["config.network"],
    "network.text": ["network.formats.text", "core.text"],
    "network.vector": ["network.formats.vector"],
    "progress": ["core.progress"],
    "publish.periods": ["core.periods", "publish.day"],
    "publish.report": ["publish.findings", "publish.studies", "publish.pages"],
    "section": ["config.section"],
    "settings": ["config.settings"],
    "stc.correlation": ["stc.published.correlation"],
    "stc.evidence": ["stc.matrix.evidence", "stc.fleet.constants"],
    "stc.features": ["stc.matrix.features"],
    "stc.links": ["stc.matrix.neighbours", "compat.matrix"],
    "stc.matrix": ["stc.matrix.complete"],
    "stc.matrix_links": ["stc.matrix.links"],
    "stc.plus": ["stc.matrix.estimate"],
    "stc.probes": ["compat.matrix"],
    "stc.profile": ["stc.matrix.profile", "stc.matrix.week"],
    "stc.published": ["stc.published.sweep"],
    "stc.regressor": ["stc.matrix.regressor"],
    "stc.scene": ["stc.matrix.departures"],
    "stc.task": ["stc.matrix.problem"],
    "stc.training": ["stc.matrix.training"],
    "stc.week": ["stc.matrix.week"],
    "steps": ["tables"],
    "steps.cell_trials": ["evaluation.experiments.cells"],
    "steps.checks": [
        "tables.support.checks",
        "tables.traces",
        "tables.support.speed_checks",
        "tables.measurement",
        "tables.matching",
    ],
    "steps.completing": ["tables.speeds", "stages.published"],
    "steps.contenders": ["evaluation.experiments.contenders"],
    "steps.estimating": ["compat.steps"],
    "steps.evaluating": ["evaluation.experiments.results"],
    "steps.freshness": ["engine.freshness", "core.digests", "engine.pipeline", "tables.state.days"],
    "steps.job": ["engine.pipeline"],
    "steps.loading": ["engine.stored", "stages.network"],
    "steps.measuring": ["tables.measurement", "stages.match"],
    "steps.models": ["tables.sql_models"],
    "steps.pipeline": ["tables.registry", "tables.support.declaring", "tables.measurement"],
    "steps.reading": ["tables.network", "tables.support.network_file", "tables.traces"],
    "steps.running": ["engine.runner", "engine.attempts"],
    "steps.score_files": ["evaluation.output.files"],
    "steps.stages": ["compat.steps"],
    "steps.status": ["tables.state.status"],
    "steps.step": ["engine.pipeline"],
    "steps.trial": ["evaluation.experiments.variant", "compat.steps"],
    "steps.trial_days": ["evaluation.experiments.days"],
    "steps.tuning": ["evaluation.experiments.tuning"],
    "steps.vehicle_trials": ["evaluation.experiments.vehicles"],
    "steps.work": ["engine.pipeline"],
    "store.model_runner": ["sql.runner"],
    "store.model_spec": ["sql.spec"],
    "store.model_tests": ["sql.assertions"],
    "store.models": ["sql.models"],
    "traces.columns": ["traces.inference.columns", "traces.inference.layouts"],
    "traces.coordinates": ["traces.inference.coordinates"],
    "traces.days": ["traces.cache.loading", "traces.cleaning.records"],
    "traces.delimited": ["traces.formats.delimited"],
    "traces.formats": ["traces.formats.detect"],
    "traces.gpx": ["traces.formats.gpx"],
    "traces.json_lines": ["traces.formats.json_lines"],
    "traces.jumps": ["traces.cleaning.jumps"],
    "traces.manifest": ["traces.cache.manifest", "traces.inference.units", "compat.pieces"],
    "traces.motion": ["traces.cleaning.motion"],
    "traces.packing": ["compat.pieces"],
    "traces.parquet": ["traces.formats.parquet"],
    "traces.pieces": ["traces.cache.writing", "traces.cache.loading", "compat.pieces"],
    "traces.placement": ["traces.inference.placement"],
    "traces.points": ["traces.formats.points"],
    "traces.reader": ["traces.reading", "traces.inference.choosing"],
    "traces.refresh": ["traces.cache.refresh"],
    "traces.settings": ["config.traces"],
    "traces.staged": ["traces.cache.staged"],
    "traces.staging": ["traces.cache.staging"],
    "traces.streams": ["traces.formats.streams"],
    "traces.table": ["traces.formats.table"],
    "traces.times": ["traces.inference.times"],
    "traces.units": ["traces.inference.units"],
    "traces.values": ["traces.inference.values"],
    "traces.workbook": ["traces.formats.workbook"],
    "traces.zones": ["traces.inference.zones"],
}
RENAMED = {
    "cli.demo:Size": "cli.demo:DemoSize",
    "cli.export:Format": "cli.export:ExportFormat",
    "compiled:leaf": "core.compiled:non_allocating_kernel",
    "demo.fleet:Fixes": "demo.fleet:SimulatedFixes",
    "evaluation.masks:Cells": "evaluation.baselines.cells:CellIndex",
    "measure.sums:exact": "measure.sums:to_fixed_point",
    "measure.sums:inexact": "measure.sums:from_fixed_point",
    "publish.day:Day": "publish.day:PublishedDay",
    "publish.day:Layout": "publish.day:DayAxes",
    "stc.evidence:Day": "compat.matrix:day_evidence",
    "stc.evidence:Layout": "stc.matrix.evidence:RoadHierarchy",
    "stc.features:FAINT": "stc.matrix.features:PRIOR_WEIGHT_FLOOR",
    "stc.features:HALF_SURE": "stc.matrix.features:HALF_SATURATION_WEIGHT",
    "stc.matrix_links:HALF_SURE": "stc.matrix.links:PRIOR_INTERVALS",
    "stc.profile:MOST_SAY": "stc.matrix.profile:MAX_SEGMENT_WEIGHT",
    "stc.profile:SHRINK": "stc.matrix.profile:PRIOR_WEIGHT",
    "stc.scene:Scene": "stc.matrix.departures:Departures",
    "stc.scene:build_scene": "stc.matrix.departures:find_departures",
    "stc.task:Task": "stc.matrix.problem:DayProblem",
    "steps.completing:CELLS_PER_WRITE": "tables.support.grid_files:GROUP_ROWS",
    "steps.completing:build_speeds": "tables.speeds:completed_speeds",
    "steps.estimating:TILE_M": "stc.fleet.constants:DISTRICT_M",
    "steps.freshness:Plan": "engine.freshness:Freshness",
    "steps.job:Job": "engine.pipeline:TableBuild",
    "steps.loading:Network": "engine.stored:StoredNetwork",
    "steps.measuring:build_correlation_windows": "tables.measurement:correlation_windows",
    "steps.measuring:build_interval_speeds": "tables.measurement:interval_speeds",
    "steps.measuring:build_lag_tables": "tables.measurement:lag_tables",
    "steps.measuring:build_matched_points": "tables.matching:matched_points",
    "steps.measuring:build_probe_evidence": "tables.measurement:probe_evidence",
    "steps.measuring:build_traversals": "tables.passes:traversals",
    "steps.pipeline:open_work": "tables.registry:open_pipeline",
    "steps.reading:build_raw_traces": "tables.traces:raw_traces",
    "steps.reading:build_road_segments": "tables.network:road_segments",
    "steps.reading:build_upstream_pairs": "tables.network:upstream_pairs",
    "steps.trial:Trial": "evaluation.experiments.variant:Variant",
    "steps.trial_days:open_trial": "evaluation.experiments.days:open_variant",
    "steps.work:Work": "engine.pipeline:Pipeline",
    "store.partitions:Build": "store.partitions:BuildRecord",
    "traces.delimited:Layout": "traces.formats.delimited:TextDialect",
    "traces.table:Table": "traces.formats.table:TraceTable",
}
# These no longer have any effect.
RETIRED: dict[str, object] = {
    "defs.execute:Build": Callable,
    "defs.sqlite_tuning:engines_reused": nullcontext,
    "matching.passes:JUNCTION_WAIT_S": 10.0,
    "matching.passes:STANDING_WAIT_S": 40.0,
    "matching.passes:SLOW_SHARE_OF_LIMIT": 0.5,
    "measure.evidence:SUREST_PASS": 4.0,
    "measure.evidence:HALF_SURE_STEP_S": 20.0,
    "publish.report:SCRIPTS": (),
    "stc.features:OWN_OTHER_CHANNEL": ((0, 1.0), (1, 1.0), (6, 0.3)),
    "stc.plus:VEHICLES_IN_CELL": 4,
    "stc.training:HALF_STAKE": 2.0,
    "stc.training:CROWDING_INTERVALS": 4,
    "steps.estimating:LINK_DAYS": 3,
    "steps.estimating:LOWEST_FREE_FLOW_KMH": 20.0,
    "traces.pieces:PIECE_ROWS": 25_000,
    "defs.sqlite_tuning:EVENT_LOG_MODULE": "",
}
_AFFECTED = {old.partition(":")[0] for old in (*HOMES, *RENAMED, *RETIRED)}


def _old_name(module: str, name: str) -> object:
    old = f"{module}:{name}"
    if name == "__all__" and "__file__" not in vars(sys.modules[PACKAGE + module]):
        own = [row.partition(":")[2] for row in (*RENAMED, *RETIRED) if row.startswith(f"{module}:")]
        return [
            *own,
            *(name for home in HOMES[module] for name in vars(import_module(PACKAGE + home)) if name[0] != "_"),
        ]
    if old in RETIRED:
        warnings.warn(f"{PACKAGE}{module}.{name} has no effect any more", DeprecationWarning, stacklevel=2)
        return RETIRED[old]
    places = [RENAMED[old]] if old in RENAMED else [f"{home}:{name}" for home in HOMES.get(module, ())]
    if not name.startswith("__") and not _is_submodule(module, name):
        for new_module, _, new_name in (place.partition(":") for place in places):
            if new_name in (found := vars(import_module(PACKAGE + new_module))):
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
        new = PACKAGE + HOMES[module.__name__.removeprefix(PACKAGE)][0]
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
