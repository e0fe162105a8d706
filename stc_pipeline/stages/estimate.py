"""From a day's evidence, and what was learnt, to a speed for every cell."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from pathlib import Path

import numpy as np
import polars as pl

from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.memory import release_memory
from stc_pipeline.core.workers import shared_map
from stc_pipeline.measure.pass_correlations import pass_correlations
from stc_pipeline.stages.blocks import Block, blocks_of, completed_block, predicted_block
from stc_pipeline.stages.learn import (
    EarlierDays,
    ReadEvidence,
    as_evidence,
    as_fitted,
    as_sums,
    strengths_at,
    whole_fleet,
)
from stc_pipeline.stages.network import Network
from stc_pipeline.stc.fleet.constants import LEAD_IN_S
from stc_pipeline.stc.fleet.history import History, add_days, learn_usual
from stc_pipeline.stc.fleet.ladder import DEFAULTS, Strengths
from stc_pipeline.stc.fleet.predict import EvidenceSummary, Speeds, new_day, predict, predict_kmh, summarise_evidence
from stc_pipeline.stc.result import MEASURED, TRAVERSED, Completion

# Arrays of this many cells stay in the processor's cache.
CELLS_AT_ONCE = 150_000
# Reading more evidence than this leaves enough freed memory to be worth giving back.
MANY_ROWS = 2_000_000


def in_parts(segments: Array, n_intervals: int) -> list[Array]:
    return np.array_split(segments, -(-len(segments) * n_intervals // CELLS_AT_ONCE))


def first_replayed(before: DayGrid) -> int:
    """The first interval of the day before whose evidence still bears on today."""
    return max(before.n_intervals + LEAD_IN_S // -before.interval_s, 0)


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
class FleetDay:
    """One day's problem on the whole network. The frames are rows of the tables of their names."""

    network: Network
    grid: DayGrid
    read_evidence: ReadEvidence
    pace_sums: pl.DataFrame
    model_layers: pl.DataFrame | None
    """None for the default strengths."""
    earlier: EarlierDays
    evidence_before: pl.DataFrame | None = None
    """That of the day before, from `first_replayed` on."""
    layers_before: pl.DataFrame | None = None
    """A forecast must not depend on anything later, so it takes the strengths that the day before fitted."""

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
        for rows in self.read_evidence():
            rows = rows if look_ahead else rows.filter(delay_intervals=0)
            is_seen[rows["segment"].to_numpy(), rows["interval"].to_numpy()] = True
        return is_seen

    def completing(self, look_ahead: bool) -> Estimates:
        if not look_ahead:
            return Estimates(self._as_revealed, self._strengths_ahead(0), self.grid.n_intervals)
        strengths = DEFAULTS if self.model_layers is None else as_fitted(self.model_layers)[None]
        history = add_days(self.network.places, [(as_sums(self.pace_sums), True)], self._history)
        return Estimates(self._summarise(history, strengths, looks_ahead=True), strengths, self.grid.n_intervals)

    def forecasting(self) -> Estimates:
        return Estimates(self._as_revealed, self._strengths_ahead(self.grid.interval_s), self.grid.n_intervals)

    def _strengths_ahead(self, lead_s: int) -> Strengths:
        return DEFAULTS if self.layers_before is None else strengths_at(as_fitted(self.layers_before), lead_s)

    @cached_property
    def _history(self) -> History:
        return add_days(self.network.places, self.earlier.sums(self.grid.day))

    @cached_property
    def _as_revealed(self) -> EvidenceSummary:
        return self._summarise(self._history, self._strengths_ahead(0), looks_ahead=False)

    def _summarise(self, history: History, strengths: Strengths, looks_ahead: bool) -> EvidenceSummary:
        """The day's evidence, after the end of the day before's."""
        places, before = self.network.places, self.grid.shifted(-1)
        first = first_replayed(before)
        later = pl.col("interval") + (before.n_intervals - first)
        parts: Iterable[pl.DataFrame] = (rows.with_columns(later) for rows in self.read_evidence())
        if self.evidence_before is not None:
            parts = chain([self.evidence_before.with_columns(pl.col("interval") - first)], parts)
        starts_s = np.concatenate([before.clock_s()[first:], self.grid.clock_s()])
        day = new_day(places, learn_usual(places, history, strengths), starts_s, self.grid.interval_s, looks_ahead)
        evidence = whole_fleet(parts, not looks_ahead)
        if len(evidence.segment) > MANY_ROWS:
            release_memory()
        return summarise_evidence(day, evidence, strengths)


def correlate_pairs(day: FleetDay, estimates: Estimates) -> pl.DataFrame:
    """Rows of pair_correlations."""
    later = pl.col("interval") + int(estimates.intervals[0])
    return pass_correlations(
        estimates.summary.day, (as_evidence(rows.with_columns(later)) for rows in day.read_evidence())
    )


def completed_blocks(
    day: FleetDay, estimates: Estimates, covered: pl.DataFrame, scratch: Path, threads: int
) -> Iterator[Block]:
    """`estimates` are from `day.completing`, and `covered` are the covered rows of interval_speeds."""
    marks = np.where(day.traversed(estimates.summary.day.window.looks_ahead), np.int8(TRAVERSED), np.int8(-1))
    marks[tuple(covered.select("segment", "interval").to_numpy().T)] = MEASURED
    return shared_map(partial(_completed_block, estimates, marks), blocks_of(day.network, day.grid), scratch, threads)


def predicted_blocks(day: FleetDay, scratch: Path, threads: int) -> Iterator[Block]:
    return shared_map(partial(_predicted_block, day.forecasting()), blocks_of(day.network, day.grid), scratch, threads)


def _completed_block(estimates: Estimates, marks: Array, segments: Array) -> Block:
    """`marks` has the source of each cell with evidence of its own, and -1 for the others."""
    found, own = estimates.speeds(segments), marks[segments]
    source = np.where(own < 0, found.source, own.view(np.uint8))
    return completed_block(segments, found.kmh, source, found.low_kmh, found.high_kmh, found.jam_probability)


def _predicted_block(estimates: Estimates, segments: Array) -> Block:
    return predicted_block(segments, estimates.forecast(segments))
