"""From a day's evidence to what the fleet estimator learns from it: sums for later days, and the layers' strengths."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from stc_pipeline.config.calendar import CalendarSettings
from stc_pipeline.core.clock import DayGrid
from stc_pipeline.measure.evidence import revealed
from stc_pipeline.stages.network import Network
from stc_pipeline.stc.fleet.constants import SLOT_S
from stc_pipeline.stc.fleet.evidence import Evidence, evidence_of, joined, merged
from stc_pipeline.stc.fleet.fit import Fitted, fit, sample_of
from stc_pipeline.stc.fleet.history import N_SLOTS, DaySums, day_sums
from stc_pipeline.stc.fleet.ladder import DEFAULTS, LADDER, TODAY, Strength, Strengths

ReadEvidence = Callable[[], Iterable[pl.DataFrame]]
"""Gives a day's probe_evidence in one or more parts that split no segment, as often as it is asked."""


@dataclass(frozen=True)
class EarlierDays:
    days: Sequence[date]
    """Newest first."""
    read_sums: Callable[[date], pl.DataFrame]
    """Gives a day's pace_sums."""
    calendar: CalendarSettings

    def sums(self, today: date) -> Iterable[tuple[DaySums, bool]]:
        """Each day's, and whether it is of today's type."""
        return ((as_sums(rows), is_alike) for rows, is_alike in self.rows(today))

    def rows(self, today: date) -> Iterable[tuple[pl.DataFrame, bool]]:
        """The same, as rows of pace_sums."""
        return ((self.read_sums(day), self.calendar.are_alike(day, today)) for day in self.days)


def as_evidence(rows: pl.DataFrame, as_revealed: bool = False) -> Evidence:
    """Release 0.2.0 did not count vehicles, so in its days each pass stands for one."""
    counted = pl.col("n_vehicles") if "n_vehicles" in rows.columns else pl.lit(None, pl.Float32)
    rows = rows.with_columns(n_vehicles=counted.fill_null(pl.col("n_passes")))
    return evidence_of({column.name: column.to_numpy() for column in (revealed(rows) if as_revealed else rows)})


def whole_fleet(parts: Iterable[pl.DataFrame], as_revealed: bool = False) -> Evidence:
    """With a row for each cell. Only the fit needs the folds apart."""
    return joined(merged(as_evidence(rows, as_revealed)) for rows in parts)


def sum_paces(network: Network, grid: DayGrid, evidence: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Rows of pace_sums."""
    clock_s, cells, passed = grid.clock_s(), [], []
    for rows in evidence:
        cells.append(whole_fleet([rows]))
        key = rows["segment"].to_numpy() * N_SLOTS + clock_s[rows["interval"].to_numpy()] // SLOT_S
        passed.append((key, rows["pass_distance_m"].to_numpy()))
    sums = day_sums(network.places, joined(cells), clock_s, grid.interval_s)
    keys, metres = map(np.concatenate, zip(*passed, strict=True))
    passed_m = np.bincount(keys, metres, len(network.places) * N_SLOTS)
    rows = pl.DataFrame(sums._asdict() | {"pass_distance_m": passed_m[sums.segment * N_SLOTS + sums.slot]})
    # Finer digits would only fill the disk.
    rounded = (pl.col("free_time_s", "free_distance_m", "jammed_distance_m", "pass_distance_m") * 16).round() / 16
    return rows.with_columns(rounded, clock_s=pl.col("slot") * SLOT_S)


def as_sums(rows: pl.DataFrame) -> DaySums:
    rows = rows.with_columns(slot=pl.col("clock_s") // SLOT_S)
    return DaySums(*(rows[name].to_numpy() for name in DaySums._fields))


def fit_layers(network: Network, grid: DayGrid, read_evidence: ReadEvidence, earlier: EarlierDays) -> pl.DataFrame:
    """Rows of model_layers."""
    counts = np.zeros(len(network.roads))
    for part in read_evidence():
        counts += np.bincount(part["segment"], minlength=len(counts))
    is_in_sample = pl.col("segment").is_in(pl.Series(sample_of(network.places, counts)).implode())
    rows = pl.concat(part.filter(is_in_sample) for part in read_evidence())
    evidence = as_evidence(rows), as_evidence(rows, as_revealed=True)
    fitted = fit(network.places, earlier.sums(grid.day), *evidence, grid.clock_s(), grid.interval_s)
    layers = [
        {"lead_s": lead_s, "position": position, "layer": layer.name, **fitted[lead_s][layer.name]._asdict()}
        for lead_s in sorted(fitted, key=lambda lead_s: -1 if lead_s is None else lead_s)
        for position, layer in enumerate(LADDER, 1)
        if lead_s is None or layer.window == TODAY
    ]
    unknown = pl.col("memory_s", "error").replace([np.inf, np.nan], None)
    return pl.DataFrame(layers, infer_schema_length=None).cast({"memory_s": pl.Float64}).with_columns(unknown)


def as_fitted(layers: pl.DataFrame) -> Fitted:
    """From rows of model_layers."""
    fitted: dict[int | None, dict[str, Strength]] = {}
    for row in layers.with_columns(pl.col("memory_s").fill_null(np.inf)).sort("lead_s").iter_rows(named=True):
        strength = Strength(*(np.nan if row[name] is None else row[name] for name in Strength._fields))
        fitted.setdefault(row["lead_s"], dict(fitted.get(None, DEFAULTS)))[row["layer"]] = strength
    return fitted


def strengths_at(fitted: Fitted, lead_s: int) -> Strengths:
    """Those fitted for the shortest lead time that is no shorter, else for the longest."""
    leads = sorted(lead for lead in fitted if lead is not None)
    return fitted[next((lead for lead in leads if lead >= lead_s), leads[-1])] if leads else DEFAULTS
