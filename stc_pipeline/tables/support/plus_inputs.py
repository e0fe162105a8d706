"""Stored tables as the inputs of `stc_plus`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property
from itertools import chain

import numpy as np
import polars as pl

from stc_pipeline.config.calendar import PLAIN, CalendarSettings
from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array, ordered_map
from stc_pipeline.core.memory import release_memory
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.stc.fleet.constants import LEAD_IN_S, SLOT_S
from stc_pipeline.stc.fleet.fit import Fitted
from stc_pipeline.stc.fleet.history import DaySums, History, add_days, day_sums, learn_usual
from stc_pipeline.stc.fleet.ladder import DEFAULTS, Strength, Strengths
from stc_pipeline.stc.fleet.predict import (
    EvidenceSummary,
    Speeds,
    new_day,
    predict,
    predict_kmh,
    summarise_evidence,
)
from stc_pipeline.stc.result import TRAVERSED, Completion
from stc_pipeline.store.partitions import Store
from stc_pipeline.tables.support.evidence import MOST_HELD_ROWS, Measured, StoredEvidence, stored_day, whole_fleet
from stc_pipeline.tables.support.stored import Network

# Arrays of this many cells stay in the processor's cache.
CELLS_AT_ONCE = 150_000


def stored_sums(network: Network, day: date) -> DaySums:
    rows = network.with_rows(network.store.read("pace_sums", day)).with_columns(slot=pl.col("clock_s") // SLOT_S)
    return DaySums(*(rows[name].to_numpy() for name in DaySums._fields))


def calendar_sources(pipeline: Pipeline, day: date | None) -> dict[str, str]:
    """The holidays in this day's history. A holiday that is added later then rebuilds only the days that read it."""
    settings = pipeline.project.settings
    if day is None or not (settings.calendar.country or settings.calendar.holidays):
        return {}
    days = [day - timedelta(back) for back in range(settings.completion.history_days + 1)]
    changed = [str(other) for other in days if settings.calendar.day_type(other) != PLAIN.day_type(other)]
    return {"holidays": " ".join(changed)} if changed else {}


def stored_strengths(store: Store, day: date) -> Fitted:
    fitted: dict[int | None, dict[str, Strength]] = {}
    rows = store.read("model_layers", day).with_columns(pl.col("memory_s").fill_null(np.inf))
    for row in rows.sort("lead_s").iter_rows(named=True):
        strength = Strength(*(np.nan if row[name] is None else row[name] for name in Strength._fields))
        fitted.setdefault(row["lead_s"], dict(fitted.get(None, DEFAULTS)))[row["layer"]] = strength
    return fitted


def strengths_at(fitted: Fitted, lead_s: int) -> Strengths:
    """Those fitted for the shortest lead time that is no shorter, else for the longest."""
    leads = sorted(lead for lead in fitted if lead is not None)
    return fitted[next((lead for lead in leads if lead >= lead_s), leads[-1])] if leads else DEFAULTS


def in_parts(segments: Array, n_intervals: int) -> list[Array]:
    return np.array_split(segments, -(-len(segments) * n_intervals // CELLS_AT_ONCE))


@dataclass(frozen=True)
class Estimates:
    """One day's evidence, weighed, from which any segment's cells can be filled. It needs no store."""

    summary: EvidenceSummary
    strengths: Strengths
    n_intervals: int
    """Of the day. Any before those replay the end of the day before."""

    def speeds(self, segments: Array) -> Speeds:
        """[segment, interval]."""
        wanted = self.intervals
        parts = [
            predict(self.summary, self.strengths, some, wanted, wanted) for some in in_parts(segments, len(wanted))
        ]
        return Speeds(*map(np.concatenate, zip(*parts, strict=True)))

    def forecast(self, segments: Array) -> Array:
        """[segment, interval], each from what was known when it began."""
        when = self.intervals - 1, self.intervals
        parts = in_parts(segments, self.n_intervals)
        return np.concatenate([predict_kmh(self.summary, self.strengths, some, *when) for some in parts])

    @property
    def intervals(self) -> Array:
        return np.arange(len(self.summary.day.clock_s))[-self.n_intervals :]


@dataclass(frozen=True)
class PlusDay:
    """One day's problem on the whole network."""

    network: Network
    grid: DayGrid
    today: Measured | StoredEvidence
    history: Sequence[date]
    """Earlier days with pace_sums, newest first."""
    threads: int = 0
    fitted: Fitted = field(default_factory=dict)
    """The day's own strengths in hindsight, and the day before's for each lead time. Defaults stand in for any."""
    own_sums: DaySums | None = None
    has_yesterday: bool = True
    """Whether the evidence of the day before may be read, if that day is in `history`."""
    calendar: CalendarSettings = PLAIN

    def complete(self, look_ahead: bool) -> Completion:
        """Every cell with evidence of its own has the source `traversed`; the caller knows which are covered."""
        done = self.completing(look_ahead).speeds(np.arange(len(self.network.roads)))
        done.source[self.traversed(look_ahead)] = TRAVERSED
        return Completion(done.kmh.T, done.source.T, done.low_kmh.T, done.high_kmh.T)

    def forecast(self) -> Array:
        """[interval, segment], each row from what was known when its interval began."""
        return self.forecasting().forecast(np.arange(len(self.network.roads))).T

    def traversed(self, look_ahead: bool) -> Array:
        """[segment, interval]: whether the cell has evidence of its own."""
        is_seen = np.zeros((len(self.network.roads), self.grid.n_intervals), bool)
        for rows in self.today.parts():
            rows = rows if look_ahead else rows.filter(delay_intervals=0)
            is_seen[rows["segment"].to_numpy(), rows["interval"].to_numpy()] = True
        return is_seen

    def completing(self, look_ahead: bool) -> Estimates:
        if not look_ahead:
            return Estimates(self.as_revealed, strengths_at(self.fitted, 0), self.grid.n_intervals)
        places, grid, strengths = self.network.places, self.grid, self.fitted.get(None, DEFAULTS)
        own = self.own_sums or day_sums(places, whole_fleet(self.today.parts()), grid.clock_s(), grid.interval_s)
        return Estimates(
            self._summarise(add_days(places, [(own, True)], self.earlier), strengths, True), strengths, grid.n_intervals
        )

    def forecasting(self) -> Estimates:
        return Estimates(self.as_revealed, strengths_at(self.fitted, self.grid.interval_s), self.grid.n_intervals)

    @cached_property
    def earlier(self) -> History:
        return stored_history(self.network, self.grid.day, self.history, self.calendar, self.threads)

    @cached_property
    def as_revealed(self) -> EvidenceSummary:
        return self._summarise(self.earlier, strengths_at(self.fitted, 0), False)

    def _summarise(self, history: History, strengths: Strengths, looks_ahead: bool) -> EvidenceSummary:
        """The day's evidence, after the end of the day before's."""
        places, before = self.network.places, self.grid.shifted(-1)
        n = min(-(-LEAD_IN_S // before.interval_s), before.n_intervals)
        parts: Iterable[pl.DataFrame] = (rows.with_columns(pl.col("interval") + n) for rows in self.today.parts())
        if self.has_yesterday and before.day in self.history:
            first = before.n_intervals - n
            parts = chain(
                [stored_day(self.network, before, first).evidence.with_columns(pl.col("interval") - first)], parts
            )
        starts_s = np.concatenate([before.clock_s()[-n:], self.grid.clock_s()])
        day = new_day(places, learn_usual(places, history, strengths), starts_s, self.grid.interval_s, looks_ahead)
        evidence = whole_fleet(parts, not looks_ahead)
        if len(evidence.segment) > MOST_HELD_ROWS:
            release_memory()
        return summarise_evidence(day, evidence, strengths)


def stored_history(
    network: Network, today: date, days: Sequence[date], calendar: CalendarSettings, threads: int = 0
) -> History:
    sums = ordered_map(lambda day: (stored_sums(network, day), calendar.are_alike(day, today)), days, threads)
    return add_days(network.places, sums)
