"""What is noted of each attempt at a step: why it failed, and whether Dagster has still to record it.

A partition is written before Dagster hears of it. So a note is left first, and goes only when Dagster has the
materialisation and the checks. A step with a note is run again, even if its partition is fresh.
"""

import errno
import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import date
from pathlib import Path

from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.pipeline import Pipeline, Step

# The last is what SQLite says when it meets a quota, or cannot grow the index of its log.
DISK_FULL = ("No space left", "Disk quota", "File too large", "disk is full", "disk I/O error")


@dataclass(frozen=True)
class Outcome:
    was_built: bool
    seconds: float
    warnings: list[str]
    reasons: list[str] = field(default_factory=list)
    """Why it was built, in words."""


def _name(step: Step, day: date | None) -> str:
    return f"{day or 'all'}-{step.name}"


def lock_file(pipeline: Pipeline, step: Step, day: date | None) -> Path:
    return pipeline.store.cache / "locks" / _name(step, day)


def _note_file(pipeline: Pipeline, step: Step, day: date | None) -> Path:
    return pipeline.store.unrecorded / _name(step, day)


def note_attempt(pipeline: Pipeline, step: Step, day: date | None) -> None:
    pipeline.store.unrecorded.mkdir(parents=True, exist_ok=True)
    _note_file(pipeline, step, day).touch()


def note_outcome(pipeline: Pipeline, step: Step, day: date | None, outcome: Outcome) -> None:
    _note_file(pipeline, step, day).write_text(json.dumps(asdict(outcome)))


def noted_outcome(pipeline: Pipeline, step: Step, day: date | None) -> Outcome | None:
    """Of a build that was stopped before Dagster recorded it, or that a later day made for its history."""
    with suppress(OSError, ValueError, TypeError):
        return Outcome(**json.loads(_note_file(pipeline, step, day).read_text()))
    return None


def mark_recorded(pipeline: Pipeline, step: Step, day: date | None) -> None:
    _note_file(pipeline, step, day).unlink(missing_ok=True)


def unrecorded_steps(pipeline: Pipeline, day: date | None) -> list[Step]:
    names = {file.name for file in pipeline.store.unrecorded.glob(f"{day or 'all'}-*")}
    return [step for step in pipeline.steps if step.is_daily == bool(day) and _name(step, day) in names]


def _failure_file(pipeline: Pipeline, step: Step, day: date | None) -> Path:
    return pipeline.store.cache / "failures" / f"{_name(step, day)}.txt"


def note_failure(pipeline: Pipeline, step: Step, day: date | None, error: BaseException) -> None:
    pipeline.store.write_text(_failure_file(pipeline, step, day), explain(error))


def clear_failure(pipeline: Pipeline, step: Step, day: date | None) -> None:
    _failure_file(pipeline, step, day).unlink(missing_ok=True)


def last_failure(pipeline: Pipeline, step: Step, day: date | None) -> str | None:
    with suppress(FileNotFoundError):
        return _failure_file(pipeline, step, day).read_text(encoding="utf-8", errors="replace")
    return None


def is_disk_full(error: BaseException) -> bool:
    """Arrow, Polars, DuckDB and SQLite each wrap the system's error in one of their own."""
    return getattr(error, "errno", None) == errno.ENOSPC or any(words in str(error) for words in DISK_FULL)


def explain(error: BaseException) -> str:
    if isinstance(error, StcError):
        return str(error)
    if is_disk_full(error):
        return "The disk is full or cannot be written. Stored tables are intact: free some space and run again."
    return f"{type(error).__name__}: {error}"
