"""A tick: a pure function of the model, the latest records and the clock."""

from dataclasses import dataclass
from datetime import timedelta
from itertools import groupby
from typing import NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.answers.events import LIKELY, find_jams
from stc_pipeline.config.settings import Settings
from stc_pipeline.core.clock import US, DayGrid, Span, day_of
from stc_pipeline.core.compiled import Array
from stc_pipeline.live.model import Model
from stc_pipeline.live.published import published_speeds
from stc_pipeline.measure import evidence
from stc_pipeline.publish.pooling import pool, timed_for_pooling
from stc_pipeline.stages.estimate import in_parts
from stc_pipeline.stages.learn import strengths_at, whole_fleet
from stc_pipeline.stages.match import match_records
from stc_pipeline.stages.measure import MatchedDay, fit_group_ratios, measure_evidence, measure_lags, measure_speeds
from stc_pipeline.stages.passes import time_group
from stc_pipeline.stc.fleet.history import add_days, day_sums, learn_usual
from stc_pipeline.stc.fleet.ladder import DEFAULTS
from stc_pipeline.stc.fleet.predict import (
    EvidenceSummary,
    Speeds,
    new_day,
    predict,
    predict_kmh,
    summarise_evidence,
    typical,
)
from stc_pipeline.stc.result import MEASURED, TRAVERSED
from stc_pipeline.tables.answers import event_rows

# A tick looks this far back. Older evidence has all but faded, and matching it again is most of a tick's work.
WINDOW_S = 4500
# With publish.min_vehicles, the passes of whole blocks of this length are pooled.
POOL_S = 600


class Measurements(NamedTuple):
    passes: pl.DataFrame
    evidence: pl.DataFrame
    covered: pl.DataFrame
    lags: pl.DataFrame | None
    """Only for the published method."""


@dataclass(frozen=True)
class Tick:
    edges_us: Array
    """The start of each interval, beginning with the last one that has ended, and then the end of the final one."""
    speeds: Speeds
    typical_kmh: Array
    pooled_kmh: Array
    """By segment; NaN with too few vehicles."""
    events: pl.DataFrame
    evidence: pl.DataFrame
    """As in probe_evidence, for the intervals of `past_span`."""


def past_span(settings: Settings, now_us: int) -> Span:
    """The intervals whose records a tick reads. The last is the one that has begun."""
    today, interval_s = (
        DayGrid(day_of(now_us, settings.timezone), settings.timezone, settings.interval_s),
        settings.interval_s,
    )
    fewest = 2 * settings.completion.window + 1 if settings.method == "stc" else 3
    n_before = max(-(-WINDOW_S // interval_s), fewest)
    begun_us = now_us - (now_us - today.start_us) % today.interval_us
    return Span(today.day, today.timezone, interval_s, begun_us - n_before * today.interval_us, n_before + 1)


def _edges(span: Span, until_us: int) -> Array:
    """The edges of the intervals to estimate. Each day has its own grid, which starts anew at midnight."""
    grids = (DayGrid(span.day + timedelta(days), span.timezone, span.interval_s) for days in (-1, 0, 1, 2))
    starts = np.concatenate([grid.starts_us() for grid in grids])
    begun = int(np.searchsorted(starts, span.starts_us()[-1]))
    return starts[begun - 1 : max(int(np.searchsorted(starts, until_us)), begun + 1) + 1]


def measure(model: Model, records: pl.DataFrame, span: Span) -> Measurements:
    """Run the nightly build's stages on the recent records, from raw_traces to probe_evidence."""
    settings = model.project.settings
    with model.project.store.scratch() as scratch:
        (points,) = match_records(model.matcher, settings, model.feed, span, [records], scratch)
        passes, calls, vehicles = time_group(model.delays, settings, points)
        day = MatchedDay(
            model.network, settings, span, vehicles, calls, fit_group_ratios(model.network, settings, [passes])
        )
        sums = pl.concat(measure_evidence(day, [points], [passes], len(passes), scratch))
    tracked = measure_lags(day, [points]) if settings.method == "stc" else None
    return Measurements(passes, sums, measure_speeds(day, [points]).filter("is_covered"), tracked)


def estimate(model: Model, records: pl.DataFrame, now_us: int, lag_us: int = 0) -> Tick:
    """`records` are rows of raw_traces within `past_span`, and none is later than `now_us`.

    `lag_us` is how late they come. Each interval then gets the estimate for that much earlier, so that nothing fades.
    """
    settings, places = model.project.settings, model.network.places
    span, is_published = past_span(settings, now_us), settings.method == "stc"
    edges_us = _edges(span, now_us if is_published else now_us + settings.live.horizon_s * US)
    begun = span.n_intervals - 1
    wanted = np.arange(begun - 1, begun + len(edges_us) - 2)
    found = measure(model, records, span) if len(records) else None
    summary = _summarise(model, found, Span(span.day, span.timezone, span.interval_s, span.start_us, wanted[-1] + 1))
    parts = in_parts(np.arange(len(places)), len(summary.day.clock_s))
    n_late = min(round(lag_us / span.interval_us), begun - 1)
    known = begun - (now_us - edges_us[1] < span.interval_us / 2) - n_late
    # Each lead time has strengths of its own.
    leads_s = np.maximum(edges_us[1:] - now_us, 0) // US
    by_lead = groupby(zip(wanted, leads_s, strict=True), lambda column: strengths_at(model.fitted, column[1]))
    columns = []
    for strengths, group in by_lead:
        some = np.array([interval for interval, _ in group]) - n_late
        rows = (predict(summary, strengths, part, np.minimum(some, known), some) for part in parts)
        columns.append(map(np.concatenate, zip(*rows, strict=True)))
    done = Speeds(*map(np.hstack, zip(*columns, strict=True)))
    usual, strengths = typical(summary), strengths_at(model.fitted, settings.live.horizon_s)
    typical_kmh = np.concatenate([predict_kmh(usual, strengths, part, 0 * wanted, wanted) for part in parts])
    if is_published:
        done = published_speeds(model, span, found and found.covered, found and found.lags)
    elif found:
        for source, cells in ((TRAVERSED, found.evidence), (MEASURED, found.covered)):
            segment, interval = cells.filter(pl.col("interval") >= wanted[0]).select("segment", "interval").to_numpy().T
            done.source[segment, interval - wanted[0]] = source
    # Unlike `known`, this never steps back as the lag grows, which would bring back a jam that has ended.
    newest = max((now_us - lag_us - span.start_us + span.interval_us // 2) // span.interval_us - 1, 0)
    events = _open_jams(model, summary, found.passes, span, newest, typical_kmh[:, 0]) if found else pl.DataFrame()
    sums = found.evidence if found else evidence.no_evidence()
    return Tick(edges_us, done, typical_kmh, _pooled(model, found, now_us), events, sums)


def _summarise(model: Model, found: Measurements | None, span: Span) -> EvidenceSummary:
    places, usual, clock_s = model.network.places, model.usual, span.clock_s()
    rows = whole_fleet([found.evidence if found else evidence.no_evidence()])
    if usual is None:  # on a first day, the last hour is all that can say which roads are always slow
        own = day_sums(places, rows, clock_s, span.interval_s)
        usual = learn_usual(places, add_days(places, [(own, False)]), DEFAULTS)
    # No record is later than the clock, so looking ahead only lets the last minutes inform those before them.
    return summarise_evidence(
        new_day(places, usual, clock_s, span.interval_s, True), rows, strengths_at(model.fitted, 0)
    )


def _open_jams(
    model: Model, summary: EvidenceSummary, passes: pl.DataFrame, span: Span, known: int, usual_kmh: Array
) -> pl.DataFrame:
    """The jams that lasted into the interval `known`, which is the newest that the records tell of."""
    places, past = model.network.places, np.arange(span.n_intervals)
    suspects = np.flatnonzero(np.isin(places.stretch, summary.own.group[summary.own.found > 1]))
    if not len(suspects):
        return pl.DataFrame()
    found = predict(summary, strengths_at(model.fitted, 0), suspects, past, past)
    row, interval = jammed = np.nonzero(found.jam_probability >= LIKELY)
    cells = pl.DataFrame({"segment": suspects[row], "interval": interval, "speed_kmh": found.kmh[jammed]})
    cells = cells.with_columns(jam_probability=found.jam_probability[jammed]).cast(
        {"segment": pl.Int32, "interval": pl.Int32}
    )
    roads, calendar = model.network.roads, model.project.settings.calendar
    jams = find_jams(cells, usual_kmh, roads.graph, span.interval_s, roads.street)
    jams = jams._replace(cells=jams.cells.filter(pl.col("interval").max().over("event") >= known))
    if jams.cells.is_empty():
        return pl.DataFrame()
    earlier = [day for day in model.history if calendar.are_alike(day, span.day)]
    return event_rows(model.network, model.names, jams, [passes], span, earlier, open_from=0)


def _pooled(model: Model, found: Measurements | None, now_us: int) -> Array:
    """The pooled speeds of the last whole block of POOL_S.

    Blocks do not overlap, so nobody can isolate one vehicle by subtracting one tick's mean from the next.
    """
    roads, fewest = model.network.roads, model.project.settings.publish.min_vehicles
    kmh = np.full(len(roads), np.nan, np.float32)
    if found and fewest > 1:
        is_in_block = pl.col("known_at").dt.epoch("us") // (POOL_S * US) == now_us // (POOL_S * US) - 1
        passes = found.passes.filter(is_in_block, "is_traffic")
        pools = pool(timed_for_pooling(passes, pl.Series(roads.graph.length_m)), ["segment"], fewest)[0]
        kmh[pools["segment"].to_numpy()] = pools["speed_kmh"].to_numpy()
    return kmh
