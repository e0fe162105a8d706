"""Run one step on one day, and remember why it failed if it did."""

import errno
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from threading import Event

from filelock import FileLock
from polars.exceptions import PanicException

from stc_pipeline.core.errors import StcError
from stc_pipeline.core.memory import release_memory
from stc_pipeline.core.progress import Report, progress
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.pipeline import BuildRequest, Pipeline, Step
from stc_pipeline.store.atomic import sweep

# The last is what SQLite says when it meets a quota, or cannot grow the index of its log.
DISK_FULL = ("No space left", "Disk quota", "File too large", "disk is full", "disk I/O error")


@dataclass(frozen=True)
class Outcome:
    was_built: bool
    seconds: float
    warnings: list[str]


def run_step(
    pipeline: Pipeline,
    step: Step,
    day: date | None,
    force: bool = False,
    from_files: bool = False,
    stop: Event | None = None,
) -> Outcome:
    """Build the step's partition unless it is fresh. Once `stop` is set, it gives up at its next report of progress."""
    warnings: list[str] = []
    try:
        # A second run of the same partition waits, and then finds it fresh. The lock ends with its process.
        with FileLock(pipeline.store.cache / "locks" / f"{day or 'all'}-{step.name}"):
            started, freshness = time.perf_counter(), Freshness(pipeline)
            is_frozen, changes = freshness.retention.is_frozen(step, day), freshness.changes(step, day)
            if is_frozen and day and changes:
                from stc_pipeline.engine.placing import place  # loads PROJ

                warnings += place(pipeline.store, [table.name for table in step.outputs], day)
            elif not is_frozen:
                _require_upstream(freshness, step, day)
                if changes or force or from_files:
                    sweep(pipeline.store.scratch_root)
                    with progress(f"{day or ''} {step.name}".strip()) as show:
                        inputs, report = freshness.inputs(step, day), partial(_unless_stopped, stop, show)
                        _build(step, BuildRequest(pipeline, day, inputs, report, warnings, from_files))
            is_due = bool(changes) or (not is_frozen and (force or from_files))
    except Exception as error:
        with suppress(OSError):
            pipeline.store.write_text(_failure_file(pipeline, step, day), explain(error))
        raise
    _failure_file(pipeline, step, day).unlink(missing_ok=True)
    return Outcome(is_due, time.perf_counter() - started, warnings)


def _unless_stopped(stop: Event | None, show: Report, done: int, total: int) -> None:
    if stop and stop.is_set():
        raise KeyboardInterrupt
    show(done, total)


def _build(step: Step, request: BuildRequest) -> None:
    try:
        step.build(request)
    except (Exception, PanicException) as error:
        if not is_disk_full(error):
            names = (key.partition("/") for key in request.inputs)
            read = [
                (table, date.fromisoformat(day) if day else None) for table, _, day in names if table.isidentifier()
            ]
            request.store.require_whole(read)
        raise
    if request.day and request.pipeline.is_large(request.day):
        release_memory()


def catch_up(pipeline: Pipeline, step: Step, day: date, days: set[date], tables: set[str]) -> None:
    """Build, or wait for, those of `tables` on `days` that the step reads. Other runs are about to build them.

    Going on without them would leave this day stale. Each is still built once: the later run finds it fresh.
    """
    freshness, seen = Freshness(pipeline, days), set()

    def visit(reader: Step, its_day: date) -> None:
        for need in reader.needs:
            upstream = pipeline.step_of[need.table]
            for other in reversed(freshness.days_read(need, its_day)):
                if need.table in tables and other in days and (upstream.name, other) not in seen:
                    seen.add((upstream.name, other))
                    if freshness.changes(upstream, other):
                        visit(upstream, other)
                        # That day's own run reports the failure, and this day goes on without it.
                        with suppress(StcError):
                            run_step(pipeline, upstream, other)

    visit(step, day)


def _require_upstream(freshness: Freshness, step: Step, day: date | None) -> None:
    """Dagster runs an asset whether or not the partitions it reads exist, or agree on the network."""
    for need in step.needs:
        upstream = freshness.pipeline.step_of[need.table]
        if upstream.is_daily and day is None:
            continue
        upstream_day = day if upstream.is_daily else None
        # Other days may be building at this moment; what they change makes this one stale, not wrong.
        if changes := freshness.changes_beyond_days(upstream, upstream_day):
            state = "has not been built" if changes == ["not built"] else f"is stale ({', '.join(changes)} changed)"
            where = f" for {upstream_day}" if upstream_day else ""
            raise StcError(f"{step.name} needs {need.table}{where}, which {state}. Materialise it, or use `stc run`.")


def is_disk_full(error: BaseException) -> bool:
    """Arrow, Polars, DuckDB and SQLite each wrap the system's error in one of their own."""
    return getattr(error, "errno", None) == errno.ENOSPC or any(words in str(error) for words in DISK_FULL)


def explain(error: BaseException) -> str:
    if isinstance(error, StcError):
        return str(error)
    if is_disk_full(error):
        return "The disk is full or cannot be written. Stored tables are intact: free some space and run again."
    return f"{type(error).__name__}: {error}"


def _failure_file(pipeline: Pipeline, step: Step, day: date | None) -> Path:
    return pipeline.store.cache / "failures" / f"{day or 'all'}-{step.name}.txt"


def last_failure(pipeline: Pipeline, step: Step, day: date | None) -> str | None:
    with suppress(FileNotFoundError):
        return _failure_file(pipeline, step, day).read_text(encoding="utf-8")
    return None
