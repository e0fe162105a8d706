"""Every table of a project, each after those that it reads."""

from stc_pipeline.config.settings import Settings
from stc_pipeline.engine.pipeline import Pipeline, Step
from stc_pipeline.project import Project
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables import answers, labels, matching, measurement, model, network, passes, speeds, traces
from stc_pipeline.tables.sql_models import model_steps

DECLARATIONS = (
    network.road_segments,
    network.upstream_pairs,
    labels.segment_names,
    labels.zone_segments,
    labels.calendar,
    traces.raw_traces,
    matching.matched_points,
    matching.network_gaps,
    passes.traversals,
    measurement.interval_speeds,
    measurement.probe_evidence,
    model.pace_sums,
    model.model_layers,
    measurement.lag_tables,
    measurement.correlation_windows,
    speeds.completed_speeds,
    answers.congestion_events,
    answers.corridor_segments,
    answers.corridor_times,
)
# So that SQL models can read them. See live/tick.py.
LIVE = Step((TABLES["live_speeds"], TABLES["live_events"]), lambda request: None)


def core_steps(settings: Settings) -> tuple[Step, ...]:
    return tuple(declaration.step(settings) for declaration in DECLARATIONS)


def open_pipeline(project: Project, settle_s: float = 0) -> Pipeline:
    return Pipeline(project, (*core_steps(project.settings), LIVE, *model_steps(project.root)), settle_s)
