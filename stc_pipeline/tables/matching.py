"""matched_points and traversals."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import ordered_map
from stc_pipeline.matching.match import match_day, prepare, with_habits
from stc_pipeline.matching.moves import STATUSES, TUNNEL_MAX_GAPS
from stc_pipeline.measure.delays.learning import STEP_COLUMNS, learn_delays, no_delays, timed_traversals
from stc_pipeline.tables.builder import Job

# How far into the day before a vehicle is followed to find where it came from.
TRACKING_LEAD_S = 1800
# Below this share of records with a step, trips are being cut too often.
FEWEST_STEPS_SHARE = 0.4
# Delays are learnt from this many earlier days at most, and from this many of their records.
DELAY_HISTORY_DAYS, DELAY_HISTORY_ROWS = 7, 200_000
# A larger fleet learns its delays in groups, which bounds the memory and gives each thread one.
GROUP_ROWS = 600_000


def _phase(job: Job, first_percent: int, last_percent: int) -> Job:
    """The same job, whose progress fills only this part of the bar."""
    span = last_percent - first_percent
    return replace(job, report=lambda done, total: job.report(first_percent * total + span * done, 100 * total))


def build_matched_points(job: Job) -> None:
    network, settings = job.network, job.settings.matching
    raw = job.store.build("raw_traces", job.grid.day)
    matcher = prepare(network.roads, settings, network.labels)
    matcher = with_habits(matcher, _phase(job, 0, 10).chunks("raw_traces"), raw.rows if raw else 0, job.threads)
    lead_s = max(TUNNEL_MAX_GAPS * settings.max_gap_s, TRACKING_LEAD_S)
    chunks, writing = _phase(job, 10, 70).chunks("raw_traces", lead_s=lead_s), _phase(job, 70, 100)
    is_today = pl.col("recorded_at") >= datetime.fromtimestamp(job.grid.start_us / 1e6, UTC)
    counts: Counter[str] = Counter()
    n_steps = 0
    with job.store.scratch() as scratch, job.writer("matched_points") as out:
        for points in match_day(matcher, chunks, scratch, job.threads):
            today = points.filter(is_today)
            counts.update(dict(today["status"].value_counts().rows()))
            n_steps += today["step_m"].count()
            out.write(network.with_ids(today))
            writing.report(counts.total(), raw.rows if raw else 0)
        out.stats.update({status: counts[status] for status in STATUSES})
        out.stats["matched_share"] = (counts["matched"] + counts["parked"]) / max(counts.total(), 1)
    if n_steps < FEWEST_STEPS_SHARE * counts["matched"]:
        job.warnings.append(
            f"{job.grid.day}: only {n_steps / counts['matched']:.0%} of the matched records follow on from an earlier "
            "one, so few give a travel time. If records are far apart, raise or remove matching.max_gap_s."
        )


def build_traversals(job: Job) -> None:
    network = job.network
    known = no_delays(network.roads, network.labels, float(job.settings.matching.gps_noise_m))
    if earlier := _earlier_points(job):
        known = learn_delays(known, pl.concat(earlier))
    built = job.store.build("matched_points", job.grid.day)
    groups = _equal_groups(job.chunks("matched_points", STEP_COLUMNS), built.rows if built else 0)
    with job.writer("traversals") as out:
        for passes in ordered_map(
            lambda points: network.with_ids(timed_traversals(known, points)), groups, job.threads
        ):
            out.write(passes)


def _earlier_points(job: Job) -> list[pl.DataFrame]:
    """Up to DELAY_HISTORY_ROWS of the earlier days' matched_points, from the newest days."""
    parts: list[pl.DataFrame] = []
    for day in job.days_read("matched_points")[1:]:
        if (room := DELAY_HISTORY_ROWS - sum(map(len, parts))) > 0:
            rows = job.network.with_rows(job.store.read("matched_points", day, STEP_COLUMNS, room))
            parts.append(rows.with_columns(pl.col("vehicle_id") + f" {day}"))
    return parts


def _equal_groups(chunks: Iterable[pl.DataFrame], n_rows: int) -> Iterator[pl.DataFrame]:
    """Whole vehicles, in as few groups as hold about GROUP_ROWS each. Where they divide is not up to the chunks."""
    size, first_row = max(n_rows, 1) / max(math.ceil(n_rows / GROUP_ROWS), 1), 0
    held: dict[int, list[pl.DataFrame]] = {}
    for chunk in chunks:
        runs = chunk["vehicle_id"].rle().struct.field("len").to_numpy().astype(np.int64)
        group = pl.Series("group", np.repeat((first_row + np.cumsum(runs) - runs) // size, runs).astype(int))
        for (number,), rows in chunk.with_columns(group).partition_by("group", as_dict=True).items():
            held.setdefault(int(str(number)), []).append(rows)
        first_row += len(chunk)
        for done in sorted(held)[:-1]:
            yield pl.concat(held.pop(done))
    yield from map(pl.concat, held.values())
