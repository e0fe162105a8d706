"""matched_points and traversals."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import ordered_map
from stc_pipeline.engine.pipeline import Need
from stc_pipeline.matching.match import match_day, prepare, with_habits
from stc_pipeline.matching.moves import STATUSES, TUNNEL_MAX_GAPS
from stc_pipeline.measure.delays.learning import STEP_COLUMNS, learn_delays, no_delays, timed_traversals
from stc_pipeline.tables.builder import ROADS, TableBuild, table
from stc_pipeline.tables.checks import share_check

# How far into the day before a vehicle is followed to find where it came from.
TRACKING_LEAD_S = 1800
# Below this share of records with a step, trips are being cut too often.
FEWEST_STEPS_SHARE = 0.4
# Delays are learnt from this many earlier days at most, and from this many of their records.
DELAY_HISTORY_DAYS, DELAY_HISTORY_ROWS = 7, 200_000
# A larger fleet learns its delays in groups, which bounds the memory and gives each thread one.
GROUP_ROWS = 600_000
MATCHING = (share_check("matched_points", "matched_share", "Most records lie on the network.", "matched_share"),)


def in_phase(build: TableBuild, first_percent: int, last_percent: int) -> TableBuild:
    """The same build, whose progress fills only this part of the bar."""
    span = last_percent - first_percent
    return replace(build, report=lambda done, total: build.report(first_percent * total + span * done, 100 * total))


@table(
    reads=(ROADS, Need("raw_traces", days_before=1)),
    settings=("timezone", "matching"),
    revision="2",
    checks=MATCHING,
)
def matched_points(build: TableBuild) -> None:
    """Puts each record on a segment, following trips that began the day before."""
    network, settings = build.network, build.settings.matching
    raw = build.store.read_record("raw_traces", build.grid.day)
    matcher = prepare(network.roads, settings, network.labels)
    matcher = with_habits(matcher, in_phase(build, 0, 10).chunks("raw_traces"), raw.rows if raw else 0, build.threads)
    lead_s = max(TUNNEL_MAX_GAPS * settings.max_gap_s, TRACKING_LEAD_S)
    chunks, writing = in_phase(build, 10, 70).chunks("raw_traces", lead_s=lead_s), in_phase(build, 70, 100)
    is_today = pl.col("recorded_at") >= datetime.fromtimestamp(build.grid.start_us / 1e6, UTC)
    counts: Counter[str] = Counter()
    n_steps = 0
    with build.store.scratch() as scratch, build.writer("matched_points") as out:
        for points in match_day(matcher, chunks, scratch, build.threads):
            today = points.filter(is_today)
            counts.update(dict(today["status"].value_counts().rows()))
            n_steps += today["step_m"].count()
            out.write(network.with_ids(today))
            writing.report(counts.total(), raw.rows if raw else 0)
        out.stats.update({status: counts[status] for status in STATUSES})
        out.stats["matched_share"] = (counts["matched"] + counts["parked"]) / max(counts.total(), 1)
    if n_steps < FEWEST_STEPS_SHARE * counts["matched"]:
        build.warnings.append(
            f"{build.grid.day}: only {n_steps / counts['matched']:.0%} of the matched records follow on from another, "
            "so few give a travel time. If records are far apart, raise or remove matching.max_gap_s."
        )


@table(
    reads=lambda settings: (ROADS, Need("matched_points", min(settings.completion.history_days, DELAY_HISTORY_DAYS))),
    settings=("matching.gps_noise_m",),
    revision="2",
)
def traversals(build: TableBuild) -> None:
    """Times every pass over a segment, by where this day's fleet and earlier days' lost their time."""
    network = build.network
    known = no_delays(network.roads, network.labels, float(build.settings.matching.gps_noise_m))
    if earlier := _earlier_points(build):
        known = learn_delays(known, pl.concat(earlier))
    built = build.store.read_record("matched_points", build.grid.day)
    groups = _equal_groups(build.chunks("matched_points", STEP_COLUMNS), built.rows if built else 0)
    with build.writer("traversals") as out:
        for passes in ordered_map(
            lambda points: network.with_ids(timed_traversals(known, points)), groups, build.threads
        ):
            out.write(passes)


def _earlier_points(build: TableBuild) -> list[pl.DataFrame]:
    """Up to DELAY_HISTORY_ROWS of the earlier days' matched_points, from the newest days."""
    parts: list[pl.DataFrame] = []
    for day in build.days_read("matched_points")[1:]:
        if (room := DELAY_HISTORY_ROWS - sum(map(len, parts))) > 0:
            rows = build.network.with_rows(build.store.read("matched_points", day, STEP_COLUMNS, room))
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
