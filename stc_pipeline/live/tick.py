"""Run one tick on a project: read the latest records, and replace the live tables and the live page."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass

import numpy as np
import polars as pl
import pyarrow as pa
from filelock import FileLock

from stc_pipeline.core.clock import US
from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.attempts import lock_file
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.engine.runner import run_step
from stc_pipeline.live.alerts import queue_changes
from stc_pipeline.live.closures import open_closures
from stc_pipeline.live.estimate import Tick, estimate, past_span
from stc_pipeline.live.following import follow, table_rows
from stc_pipeline.live.lateness import describe_feeds, follow_feeds, records_lag_us
from stc_pipeline.live.model import Model, load_model
from stc_pipeline.live.records import recent_records
from stc_pipeline.live.state import LiveState, read_state, write_state
from stc_pipeline.live.webhooks import without_sent
from stc_pipeline.project import Project
from stc_pipeline.publish.live_page import write_live_page
from stc_pipeline.publish.loading import live_view
from stc_pipeline.publish.report import Look
from stc_pipeline.stages.blocks import round_speeds
from stc_pipeline.store.atomic import sweep
from stc_pipeline.store.catalog import refresh_catalog
from stc_pipeline.store.live import CLOSURES, EVENTS, SPEEDS, TickFacts
from stc_pipeline.store.partitions import ROADS
from stc_pipeline.tables.registry import open_pipeline
from stc_pipeline.tables.support.grid_files import coded_schema, write_cells

NETWORK_TABLES = ("upstream_pairs", "corridor_segments", "segment_names")
LONGEST_BREAK_S = 3 * 3600


@dataclass(frozen=True)
class Outcome:
    facts: TickFacts
    n_jams: int
    n_closures: int
    faults: list[str]
    """What went wrong without stopping the tick."""


def run_tick(project: Project, now_us: int | None = None, look: Look | None = None) -> Outcome:
    """With `now_us` it is a replay, which sees no record from then on."""
    pipeline = open_pipeline(project)
    with FileLock(project.store.cache / "locks" / "live"), _one_map(pipeline):
        sweep(project.store.scratch_root)
        return _tick(
            pipeline, now_us or time.time_ns() // 10**9 * US, now_us is not None, look or Look(project.root.name)
        )


@contextmanager
def _one_map(pipeline: Pipeline) -> Iterator[None]:
    """Waits for a run that is replacing the map, and keeps the next one from doing so until the tick is over."""
    store, roads = pipeline.store, pipeline.step_of[ROADS]
    if not store.path(ROADS).exists():
        run_step(pipeline, roads, None, for_dagster=True)
    with FileLock(lock_file(pipeline, roads, None)):
        for name in NETWORK_TABLES:
            if getattr(store.read_record(name), "inputs", {}).get(ROADS) != store.map_version():
                run_step(pipeline, pipeline.step_of[name], None, for_dagster=True)
        yield


def _tick(pipeline: Pipeline, now_us: int, is_replay: bool, look: Look) -> Outcome:
    project, store, settings = pipeline.project, pipeline.store, pipeline.project.settings
    span, (before, faults) = past_span(settings, now_us), read_state(store)
    model, recent = load_model(project, span.day), recent_records(project, span.start_us, now_us)
    lag_us = records_lag_us(recent.feeds, settings, now_us)
    tick = estimate(model, recent.rows, now_us, lag_us)
    state = LiveState(as_of_us=now_us, network=store.map_version(), changes=without_sent(project, before))
    state.last_number = before.last_number
    state.feeds = follow_feeds(before.feeds, recent.feeds, settings, now_us)
    # After a longer break, a jam at the same place may be another one.
    goes_on = before.network == state.network and 0 <= now_us - before.as_of_us <= LONGEST_BREAK_S * US
    for kind, found in (("jam", tick.events), ("closure", open_closures(model, tick.evidence, span))):
        state.events += follow(kind, before.events if goes_on else [], found, now_us - lag_us)
    if settings.live.webhooks:
        queue_changes(before, state, settings, is_replay)
    write_state(store, state)
    facts = TickFacts(
        as_of_us=now_us,
        edges_us=tick.edges_us.tolist(),
        newest_record_us=recent.newest_us,
        n_records=len(recent.rows),
        n_vehicles=recent.rows["vehicle_id"].n_unique(),
        is_replay=is_replay,
        min_vehicles=settings.publish.min_vehicles,
        network=state.network,
        feeds=describe_feeds(state.feeds),
    )
    jams, closures = (table_rows(kind, state.events, now_us) for kind in ("jam", "closure"))
    columns = _write_tables(model, tick, {EVENTS: jams, CLOSURES: closures}, facts)
    faults += recent.faults + _rebuild_models(pipeline)
    refresh_catalog(store)
    write_live_page(project, live_view(project, facts, columns), jams, look)
    return Outcome(facts, len(jams), len(closures), faults)


def _write_tables(model: Model, tick: Tick, events: dict[str, pl.DataFrame], facts: TickFacts) -> dict[str, np.ndarray]:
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
    with store.writer(SPEEDS, None, {}, coded_schema(SPEEDS)) as speeds:
        ordered = {name: values[order] for name, values in columns.items()}
        write_cells(network.roads.ids.gather(order), tick.edges_us[:-1], ordered | times, speeds)
        speeds.stats.update(stats)
        for table, rows in events.items():
            with store.writer(table, None, {}) as out:
                out.write(rows)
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
