"""Measured tables as the inputs of `stc_plus`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np
import polars as pl

from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array, ordered_map
from stc_pipeline.measure.stretches import build_stretches
from stc_pipeline.stc.plus.fleet.areas import BEFORE_NOW, UP_TO_NOW, WHOLE_DAY
from stc_pipeline.stc.plus.fleet.cells import FleetDay, fleet_day
from stc_pipeline.stc.plus.fleet.estimate import FleetProfile, estimate, learn_profile, with_today
from stc_pipeline.stc.plus.fleet.neighbours import stretch_pairs
from stc_pipeline.stc.plus.fleet.stretches import Stretches
from stc_pipeline.stc.plus.week import WEEKEND, day_weight
from stc_pipeline.stc.result import TRAVERSED, Completion
from stc_pipeline.tables.stored import Network, number_of

# How much of the day before is replayed, so that a jam lasts through midnight.
LEAD_S = 7200
# A day with less than this share of the fullest day's evidence is left out of the profile.
STRAY_SHARE = 0.02


@dataclass(frozen=True)
class Measured:
    """What one day measured. Only its evidence is used: `stc_plus` measures lags and correlations from that."""

    evidence: pl.DataFrame
    """As `measure.evidence.probe_evidence` returns it."""
    lags: pl.DataFrame | None = None
    correlations: pl.DataFrame | None = None


def stored_day(network: Network, grid: DayGrid) -> Measured:
    rows = network.with_rows(network.store.read("probe_evidence", grid.day))
    return Measured(rows.with_columns(interval=number_of("interval_start", grid)).drop("interval_start"))


@dataclass(frozen=True)
class PlusDay:
    """One day's problem."""

    network: Network
    grid: DayGrid
    today: Measured
    history: Sequence[date]
    """Earlier days with probe_evidence, newest first."""
    threads: int = 0

    def complete(self, look_ahead: bool) -> Completion:
        """Every cell with evidence of its own has the source `traversed`; the caller knows which are covered."""
        profile, rows = self.profile, self.today.evidence
        if look_ahead:
            profile = with_today(profile, self._day(rows, self.grid.clock_s()))
        done = self._estimate(profile, WHOLE_DAY if look_ahead else UP_TO_NOW)
        known = rows if look_ahead else rows.filter(delay_intervals=0)
        done.source[known["interval"].to_numpy(), known["segment"].to_numpy()] = TRAVERSED
        return done

    def forecast(self) -> Array:
        """[interval, segment], each row from what was known when its interval began."""
        return self._estimate(self.profile, BEFORE_NOW).speeds

    def correlations(self) -> pl.DataFrame:
        """Columns pair (the row in upstream_pairs), lag_intervals, correlation and n_intervals."""
        found = self.profile.correlations
        columns = {"lag_intervals": found.lag, "correlation": found.correlation, "n_intervals": found.n_intervals}
        return pl.DataFrame({"pair": self.profile.pairs.row, **columns}).filter(pl.col("n_intervals") > 0).sort("pair")

    @cached_property
    def profile(self) -> FleetProfile:
        is_weekend, pairs = self.grid.day.weekday() in WEEKEND, self.network.pairs
        history = self._driven_days()
        n_alike = sum((day.weekday() in WEEKEND) == is_weekend for day in history)
        near = stretch_pairs(self._stretches, pairs.upstream, pairs.segment, pairs.distance_m)

        def load(day: date) -> FleetDay:
            grid = replace(self.grid, day=day)
            found = self._day(stored_day(self.network, grid).evidence, grid.clock_s())
            return replace(found, weight=day_weight(day.weekday() in WEEKEND, is_weekend, n_alike))

        days = list(ordered_map(load, history, self.threads))
        return learn_profile(self._stretches, near, days, self.grid.interval_s)

    def _driven_days(self) -> list[date]:
        """A day with a stray record or two is no day of empty roads."""
        rows = {day: getattr(self.network.store.read_record("probe_evidence", day), "rows", 0) for day in self.history}
        return [day for day in self.history if rows[day] > STRAY_SHARE * max(len(self.today.evidence), *rows.values())]

    @cached_property
    def _stretches(self) -> Stretches:
        return build_stretches(self.network.roads)

    @cached_property
    def _lead(self) -> tuple[pl.DataFrame, Array]:
        """The end of the day before: its evidence, with intervals from 0, and their times on the clock."""
        before = self.grid.shifted(-1)
        if before.day not in self.history:
            return self.today.evidence.clear(), np.empty(0, np.int64)
        first = before.n_intervals - LEAD_S // before.interval_s
        rows = stored_day(self.network, before).evidence.with_columns(pl.col("interval") - first)
        return rows.filter(pl.col("interval") >= 0), before.clock_s()[first:]

    def _day(self, rows: pl.DataFrame, clock_s: Array, is_live: bool = False) -> FleetDay:
        return fleet_day({column.name: column.to_numpy() for column in rows}, self._stretches, clock_s, is_live)

    def _estimate(self, profile: FleetProfile, sight: int) -> Completion:
        before, clock_s = self._lead
        today = self.today.evidence.with_columns(pl.col("interval") + len(clock_s))
        rows = pl.concat([before, today], how="diagonal_relaxed")
        day = self._day(rows, np.concatenate([clock_s, self.grid.clock_s()]), sight != WHOLE_DAY)
        return estimate(profile, day, sight, len(clock_s), self.threads)
