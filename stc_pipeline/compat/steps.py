"""What release 0.1.0 offered for running its steps, on today's stages."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial

import polars as pl

from stc_pipeline.config.calendar import PLAIN
from stc_pipeline.core.clock import DayGrid
from stc_pipeline.engine.pipeline import Pipeline, Step
from stc_pipeline.engine.stored import StoredNetwork, evidence_from, pace_sums_of
from stc_pipeline.stages.estimate import FleetDay, first_replayed
from stc_pipeline.stages.learn import EarlierDays, sum_paces

Partition = tuple[str, date]
reads_days = Pipeline.reads_days


def daily_stages(pipeline: Pipeline) -> list[list[Step]]:
    """The daily steps in groups that read other days only from earlier groups."""
    stage_of: dict[str, int] = {}
    stages: dict[int, list[Step]] = {}
    for step in pipeline.steps:
        if step.is_daily:
            after = [stage_of[need.table] + bool(need.days_before) for need in step.needs if need.table in stage_of]
            stage = max(after, default=0)
            stage_of.update({table.name: stage for table in step.outputs})
            stages.setdefault(stage, []).append(step)
    return [stages[stage] for stage in sorted(stages)]


@dataclass(frozen=True)
class Measured:
    evidence: pl.DataFrame
    lags: pl.DataFrame | None = None
    correlations: pl.DataFrame | None = None


def stored_day(network: StoredNetwork, grid: DayGrid) -> Measured:
    return Measured(evidence_from(network, grid, 0))


def PlusDay(
    network: StoredNetwork, grid: DayGrid, today: Measured, history: Sequence[date], threads: int = 0
) -> FleetDay:
    before, sums = grid.shifted(-1), sum_paces(network, grid, [today.evidence])
    earlier = EarlierDays(history, partial(pace_sums_of, network), PLAIN)
    late = evidence_from(network, before, first_replayed(before)) if before.day in history else None
    return FleetDay(network, grid, lambda: [today.evidence], sums, None, earlier, late)
