"""Measured tables as the inputs of `stc_plus`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np
import polars as pl

from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array, ordered_map
from stc_pipeline.stc.plus.fleet.areas import BEFORE_NOW, UP_TO_NOW, WHOLE_DAY
from stc_pipeline.stc.plus.fleet.cells import FleetDay, fleet_day
from stc_pipeline.stc.plus.fleet.estimate import Estimator, FleetProfile, estimator, learn_profile, with_today
from stc_pipeline.stc.plus.fleet.pooling import Pool, as_found
from stc_pipeline.stc.plus.fleet.regions import Region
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


def driven_days(history: Sequence[date], n_rows: Mapping[date, int]) -> list[date]:
    """A day with a stray record or two is no day of empty roads."""
    return [day for day in history if n_rows[day] > STRAY_SHARE * max(n_rows.values())]


@dataclass(frozen=True)
class RegionDay:
    """One day's problem on one region. Evidence has the region's numbers for its segments."""

    region: Region
    grid: DayGrid
    today: pl.DataFrame
    history: Sequence[date]
    """Earlier days with probe_evidence, newest first."""
    learnt_from: Sequence[date]
    evidence: Callable[[date], pl.DataFrame]
    threads: int = 0
    pool: Pool = as_found

    def estimators(self, look_ahead: bool) -> tuple[Estimator, Estimator]:
        """Of the completed speeds, and of the forecast."""
        return self.completing(self.profile, look_ahead), self.forecasting(self.profile)

    def completing(self, profile: FleetProfile, look_ahead: bool) -> Estimator:
        lead = len(self._lead[1])
        if not look_ahead:
            return estimator(profile, self._live, UP_TO_NOW, lead)
        today = self._day(self.today, self.grid.clock_s())
        return estimator(with_today(profile, today), self._with_lead(False) if lead else today, WHOLE_DAY, lead)

    def forecasting(self, profile: FleetProfile) -> Estimator:
        """Each interval from what was known when it began."""
        return estimator(profile, self._live, BEFORE_NOW, len(self._lead[1]))

    def traversed(self, look_ahead: bool) -> Array:
        """Rows of interval and segment, for the cells with evidence of their own."""
        return (
            (self.today if look_ahead else self.today.filter(delay_intervals=0))
            .select("interval", "segment")
            .to_numpy()
        )

    def correlations(self) -> pl.DataFrame:
        """Columns pair (the row in upstream_pairs), lag_intervals, correlation and n_intervals."""
        found, (_, is_own, stretches, pairs) = self.profile.correlations, self.region
        columns = {"lag_intervals": found.lag, "correlation": found.correlation, "n_intervals": found.n_intervals}
        is_ours = is_own[stretches.segments[stretches.start[pairs.stretch]]]
        return pl.DataFrame({"pair": pairs.row, **columns}).filter(is_ours & (found.n_intervals > 0)).sort("pair")

    @cached_property
    def profile(self) -> FleetProfile:
        is_weekend = self.grid.day.weekday() in WEEKEND
        n_alike = sum((day.weekday() in WEEKEND) == is_weekend for day in self.learnt_from)

        def load(day: date) -> FleetDay:
            found = self._day(self.evidence(day), replace(self.grid, day=day).clock_s())
            return replace(found, weight=day_weight(day.weekday() in WEEKEND, is_weekend, n_alike))

        days = list(ordered_map(load, self.learnt_from, self.threads))
        return learn_profile(self.region.stretches, self.region.pairs, days, self.grid.interval_s, self.pool)

    @cached_property
    def _lead(self) -> tuple[pl.DataFrame, Array]:
        """The end of the day before: its evidence, with intervals from 0, and their times on the clock."""
        before = self.grid.shifted(-1)
        if before.day not in self.history:
            return self.today.clear(), np.empty(0, np.int64)
        first = before.n_intervals - LEAD_S // before.interval_s
        rows = self.evidence(before.day).with_columns(pl.col("interval") - first)
        return rows.filter(pl.col("interval") >= 0), before.clock_s()[first:]

    @cached_property
    def _live(self) -> FleetDay:
        return self._with_lead(True)

    def _day(self, rows: pl.DataFrame, clock_s: Array, is_live: bool = False) -> FleetDay:
        return fleet_day({column.name: column.to_numpy() for column in rows}, self.region.stretches, clock_s, is_live)

    def _with_lead(self, is_live: bool) -> FleetDay:
        before, clock_s = self._lead
        rows = pl.concat([before, self.today.with_columns(pl.col("interval") + len(clock_s))], how="diagonal_relaxed")
        return self._day(rows, np.concatenate([clock_s, self.grid.clock_s()]), is_live)


@dataclass(frozen=True)
class PlusDay:
    """One day's problem on the whole network, with its results in memory."""

    network: Network
    grid: DayGrid
    today: Measured
    history: Sequence[date]
    """Earlier days with probe_evidence, newest first."""
    threads: int = 0

    def complete(self, look_ahead: bool) -> Completion:
        """Every cell with evidence of its own has the source `traversed`; the caller knows which are covered."""
        done = self._problem.completing(self.profile, look_ahead).fill(self.network.region.segments, self.threads)
        done.source[tuple(self._problem.traversed(look_ahead).T)] = TRAVERSED
        return done

    def forecast(self) -> Array:
        """[interval, segment], each row from what was known when its interval began."""
        return self._problem.forecasting(self.profile).fill(self.network.region.segments, self.threads).speeds

    @cached_property
    def profile(self) -> FleetProfile:
        return self._problem.profile

    @cached_property
    def _problem(self) -> RegionDay:
        network, grid, today = self.network, self.grid, self.today.evidence
        n_rows = {day: getattr(network.store.read_record("probe_evidence", day), "rows", 0) for day in self.history}
        days = driven_days(self.history, n_rows | {grid.day: len(today)})

        def evidence(day: date) -> pl.DataFrame:
            return stored_day(network, replace(grid, day=day)).evidence

        return RegionDay(network.region, grid, today, self.history, days, evidence, self.threads)
