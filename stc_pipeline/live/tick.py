"""Run one tick on a project: read the latest records, and replace the live tables and the live page."""

import time
from dataclasses import asdict, dataclass

import numpy as np
import polars as pl
import pyarrow as pa
from filelock import FileLock

from stc_pipeline.core.clock import US
from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.engine.runner import run_step
from stc_pipeline.live.closures import open_closures
from stc_pipeline.live.estimate import Tick, estimate, past_span
from stc_pipeline.live.model import Model, load_model
from stc_pipeline.live.records import recent_records
from stc_pipeline.project import Project
from stc_pipeline.publish.live_page import write_live_page
from stc_pipeline.publish.loading import live_view
from stc_pipeline.publish.report import Look
from stc_pipeline.stages.blocks import round_speeds
from stc_pipeline.store.atomic import sweep
from stc_pipeline.store.catalog import refresh_catalog
from stc_pipeline.store.live import CLOSURES, EVENTS, SPEEDS, TickFacts
from stc_pipeline.tables.registry import open_pipeline
from stc_pipeline.tables.support.grid_files import coded_schema, write_cells

NETWORK_TABLES = ("road_segments", "upstream_pairs", "corridor_segments", "segment_names")


@dataclass(frozen=True)
class Outcome:
    facts: TickFacts
    n_jams: int
    n_closures: int
    faults: list[str]
    """What went wrong without stopping the tick."""


def run_tick(project: Project, now_us: int | None = None, look: Look | None = None) -> Outcome:
    """With `now_us` it is a replay, which sees no record from then on."""
    store, pipeline = project.store, open_pipeline(project)
    with FileLock(store.cache / "locks" / "live"):
        sweep(store.scratch_root)
        for name in NETWORK_TABLES:
            if not store.path(name).exists():
                run_step(pipeline, pipeline.step_of[name], None, for_dagster=True)
        is_replay, now_us = now_us is not None, now_us or time.time_ns() // 10**9 * US
        span = past_span(project.settings, now_us)
        model, recent = load_model(project, span.day), recent_records(project, span.start_us, now_us)
        tick = estimate(model, recent.rows, now_us)
        closures = open_closures(model, tick.evidence, span)
        facts = TickFacts(
            as_of_us=now_us,
            edges_us=tick.edges_us.tolist(),
            newest_record_us=recent.newest_us,
            n_records=len(recent.rows),
            n_vehicles=recent.rows["vehicle_id"].n_unique(),
            is_replay=is_replay,
            min_vehicles=project.settings.publish.min_vehicles,
            network=store.map_version(),
        )
        columns = _write_tables(model, tick, closures, facts)
        faults = recent.faults + _rebuild_models(pipeline)
        refresh_catalog(store)
        write_live_page(project, live_view(project, facts, columns), tick.events, look or Look(project.root.name))
    return Outcome(facts, len(tick.events), len(closures), faults)


def _write_tables(model: Model, tick: Tick, closures: pl.DataFrame, facts: TickFacts) -> dict[str, np.ndarray]:
    store, network, found = model.project.store, model.network, tick.speeds
    pooled_kmh = np.full_like(found.kmh, np.nan)
    pooled_kmh[:, :2] = tick.pooled_kmh[:, None]
    round_speeds((found.kmh, tick.typical_kmh, pooled_kmh), found.low_kmh, found.high_kmh, found.jam_probability)
    columns = {
        "speed_kmh": found.kmh,
        "speed_low_kmh": found.low_kmh,
        "speed_high_kmh": found.high_kmh,
        "typical_speed_kmh": tick.typical_kmh,
        "source": found.source,
        "jam_probability": found.jam_probability,
        "pooled_speed_kmh": pooled_kmh,
    }
    order, instant = np.argsort(network.id_ranks), pa.timestamp("us", "UTC")
    times = {
        "as_of": pa.scalar(facts.as_of_us, instant),
        "newest_record_at": pa.scalar(facts.newest_record_us, instant),
    }
    stats = {"tick": asdict(facts), "content": f"{facts.as_of_us} {facts.n_records}"}
    as_of = pl.lit(facts.as_of_us).cast(pl.Datetime("us", "UTC"))
    with store.writer(SPEEDS, None, {}, coded_schema(SPEEDS)) as speeds:
        ordered = {name: values[order] for name, values in columns.items()}
        write_cells(network.roads.ids.gather(order), tick.edges_us[:-1], ordered | times, speeds)
        speeds.stats.update(stats)
        for table, rows in ((EVENTS, tick.events), (CLOSURES, closures)):
            with store.writer(table, None, {}) as out:
                out.write(rows.with_columns(as_of=as_of)[: len(rows)])
                out.stats.update(stats)
    return columns


def _rebuild_models(pipeline: Pipeline) -> list[str]:
    """The user's SQL models that read the live tables."""
    faults = []
    for step in pipeline.steps:
        if not step.is_daily and not step.is_live and pipeline.reads_live(step):
            try:
                run_step(pipeline, step, None)
            except StcError as error:
                faults.append(str(error))
    return faults
