"""What the checks of several tables share. The thresholds are the [checks] section of stc.toml."""

from datetime import date
from functools import partial

from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.pipeline import Check, Pipeline, Verdict
from stc_pipeline.store.partitions import BuildRecord


def record_of(pipeline: Pipeline, table: str, day: date | None) -> BuildRecord:
    if (built := pipeline.store.read_record(table, day)) is None:
        raise StcError(f"{table} has not been built for {day}, so it cannot be checked. Materialise it first.")
    return built


def _share_at_least(table: str, stat: str, pipeline: Pipeline, day: date | None, advice: str = "") -> Verdict:
    share, least = record_of(pipeline, table, day).stats[stat], getattr(pipeline.project.settings.checks, f"min_{stat}")
    message = f"{stat.replace('_', ' ')} is {100 * share:.4g}%; checks.min_{stat} is {100 * least:.4g}%"
    if advice and 0 < share < least:
        message += f". {advice}"
    return Verdict(share >= least, message)


def share_check(table: str, name: str, description: str, stat: str, advice: str = "") -> Check:
    """That one of a table's figures reaches its setting, checks.min_STAT."""
    return Check(table, name, description, partial(_share_at_least, table, stat, advice=advice), is_quick=True)
