"""The pipeline: every step, and what each depends on."""

from stc_pipeline.config.settings import Settings
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.engine.step import Need, Step
from stc_pipeline.project import Project
from stc_pipeline.store.schemas import TABLES, Table
from stc_pipeline.tables import checks, matching, network_file, traces
from stc_pipeline.tables import measurement as measuring
from stc_pipeline.tables import network as reading
from stc_pipeline.tables import speeds as completing
from stc_pipeline.tables.sql_models import model_steps

ROADS, PAIRS = Need("road_segments"), Need("upstream_pairs")
GRID = ("timezone", "interval_s")
WINDOWS = (*GRID, "completion.window")


def _tables(*names: str) -> tuple[Table, ...]:
    return tuple(TABLES[name] for name in names)


def core_steps(settings: Settings) -> tuple[Step, ...]:
    return (
        Step(_tables("road_segments"), reading.build_road_segments, sources=network_file.network_sources),
        Step(
            _tables("upstream_pairs"),
            reading.build_upstream_pairs,
            (ROADS,),
            ("completion.max_upstream_distance",),
            revision="2",
        ),
        Step(
            _tables("raw_traces", "rejected_records"),
            traces.build_raw_traces,
            settings=("timezone",),
            sources=traces.trace_sources,
            checks=checks.RECORDS,
        ),
        Step(
            _tables("matched_points"),
            matching.build_matched_points,
            (ROADS, Need("raw_traces", 1)),
            ("timezone", "matching"),
            revision="2",
            checks=checks.MATCHING,
        ),
        Step(
            _tables("traversals"),
            matching.build_traversals,
            (ROADS, Need("matched_points", min(settings.completion.history_days, matching.DELAY_HISTORY_DAYS))),
            ("matching.gps_noise_m",),
            revision="2",
        ),
        Step(
            _tables("interval_speeds"),
            measuring.build_interval_speeds,
            (ROADS, Need("matched_points")),
            (*GRID, "completion.min_records"),
            checks=checks.COVERAGE,
        ),
        Step(
            _tables("probe_evidence"),
            measuring.build_probe_evidence,
            (ROADS, Need("matched_points"), Need("traversals")),
            GRID,
            revision="2",
        ),
        Step(_tables("lag_tables"), measuring.build_lag_tables, (ROADS, PAIRS, Need("matched_points", 1)), WINDOWS),
        Step(
            _tables("correlation_windows"),
            measuring.build_correlation_windows,
            (ROADS, PAIRS, Need("interval_speeds", 1), Need("lag_tables", 1)),
            WINDOWS,
        ),
        _completion_step(settings),
    )


def _completion_step(settings: Settings) -> Step:
    days = settings.completion.history_days
    needs: tuple[Need, ...]
    if settings.method == "stc":
        needs = Need("interval_speeds", days), Need("lag_tables", min(days, 1))
        own = ["completion.window", "completion.min_neighbours"]
    else:
        needs, own = completing.plus_needs(days), ["completion.look_ahead"]
    return Step(
        _tables("completed_speeds", "predicted_speeds", "pair_correlations"),
        completing.build_speeds,
        (ROADS, PAIRS, *needs),
        (*GRID, "method", *own),
        revision="2",
        checks=checks.SPEEDS,
    )


def open_pipeline(project: Project, settle_s: float = 0) -> Pipeline:
    return Pipeline(project, (*core_steps(project.settings), *model_steps(project.root)), settle_s)
