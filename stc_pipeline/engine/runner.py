"""Run one step on one day, after the history that it reads."""

import time
from contextlib import suppress
from datetime import date

from filelock import FileLock
from polars.exceptions import PanicException

from stc_pipeline.core.errors import StcError
from stc_pipeline.core.memory import release_memory
from stc_pipeline.core.progress import progress
from stc_pipeline.engine import attempts
from stc_pipeline.engine.attempts import Outcome
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.pipeline import Pipeline, Step, TableBuild
from stc_pipeline.engine.reasons import NOT_BUILT, reasons_for
from stc_pipeline.store.atomic import sweep


def run_step(
    pipeline: Pipeline,
    step: Step,
    day: date | None,
    force: bool = False,
    from_files: bool = False,
    for_dagster: bool = False,
) -> Outcome:
    """Build the step's partition unless it is fresh.

    With `for_dagster`, the step stays due until it is marked as recorded, and the outcome is that of its last build
    since then.
    """
    # A second run of the same partition waits, and then finds it fresh. The lock ends with its process.
    with FileLock(attempts.lock_file(pipeline, step, day)):
        try:
            freshness = Freshness(pipeline)
            # Asking for the files' records reopens a day that has none, unless it was forgotten on purpose.
            is_reopened = from_files and day is not None and day >= freshness.retention.forgotten_before
            is_frozen = freshness.retention.is_frozen(step.name, day) and not is_reopened
            if not is_frozen:
                _require_upstream(freshness, step, day)
            outcome = Outcome(False, 0, [])
            if freshness.changes(step, day) or ((force or from_files) and not is_frozen):
                if for_dagster:
                    attempts.note_attempt(pipeline, step, day)
                outcome = _rebuild(freshness, step, day, is_frozen, from_files)
        except Exception as error:
            with suppress(OSError):
                attempts.note_failure(pipeline, step, day, error)
                if for_dagster:
                    attempts.note_attempt(pipeline, step, day)
            raise
        attempts.clear_failure(pipeline, step, day)
        if not for_dagster:
            return outcome
        if outcome.was_built:
            attempts.note_outcome(pipeline, step, day, outcome)
        return attempts.noted_outcome(pipeline, step, day) or outcome


def _rebuild(freshness: Freshness, step: Step, day: date | None, is_frozen: bool, from_files: bool) -> Outcome:
    started, pipeline, store = time.perf_counter(), freshness.pipeline, freshness.pipeline.store
    changes, former = freshness.changes(step, day), store.read_record(step.name, day)
    warnings: list[str] = []
    sweep(store.scratch_root)
    if day and is_frozen:
        warnings += freshness.retention.place([table.name for table in step.outputs], day)
    else:
        with progress(f"{day or ''} {step.name}".strip()) as report:
            _build(step, TableBuild(pipeline, day, freshness.inputs(step, day), report, warnings, from_files))
    reasons = reasons_for(changes, former, store.read_record(step.name, day)) or ["it was asked for"]
    return Outcome(True, time.perf_counter() - started, warnings, reasons)


def _build(step: Step, request: TableBuild) -> None:
    try:
        step.build(request)
    except (Exception, PanicException) as error:
        if not attempts.is_disk_full(error):
            names = (key.partition("/") for key in request.inputs)
            read = [
                (table, date.fromisoformat(day) if day else None) for table, _, day in names if table.isidentifier()
            ]
            request.store.require_whole(read)
        raise
    if request.day and request.pipeline.is_large(request.day):
        release_memory()


def stale_upstream(pipeline: Pipeline, step: Step, day: date, days: set[date]) -> list[tuple[Step, date]]:
    """The stale steps of `days` that the step reads, however indirectly, each after those that it reads itself."""
    freshness = Freshness(pipeline, days)
    found: dict[tuple[str, date], Step] = {}

    def visit(reader: Step, its_day: date) -> None:
        for need in reader.needs:
            upstream = pipeline.step_of[need.table]
            for other in reversed(freshness.days_read(need, its_day)):
                if other in days and (upstream.name, other) not in found and freshness.changes(upstream, other):
                    visit(upstream, other)
                    found[upstream.name, other] = upstream

    visit(step, day)
    return [(upstream, other) for (_, other), upstream in found.items()]


def catch_up(pipeline: Pipeline, step: Step, day: date, days: set[date], tables: set[str]) -> None:
    """Build, or wait for, those of `tables` on `days` that the step reads. Other runs are about to build them.

    Going on without them would leave this day stale. Each is still built once, and its own day's run records it.
    """
    for upstream, other in stale_upstream(pipeline, step, day, days):
        if any(table.name in tables for table in upstream.outputs):
            # That day's own run reports a failure, and this day goes on without it.
            with suppress(Exception):
                run_step(pipeline, upstream, other, for_dagster=True)


def _require_upstream(freshness: Freshness, step: Step, day: date | None) -> None:
    """Dagster runs an asset whether or not the partitions it reads exist, or agree on the network."""
    for need in step.needs:
        upstream = freshness.pipeline.step_of[need.table]
        if upstream.is_daily and day is None:
            continue
        upstream_day = day if upstream.is_daily else None
        # Other days may be building at this moment; what they change makes this one stale, not wrong.
        if changes := freshness.changes_beyond_days(upstream, upstream_day):
            state = "has not been built" if changes == [NOT_BUILT] else f"is stale ({', '.join(changes)} changed)"
            where = f" for {upstream_day}" if upstream_day else ""
            raise StcError(f"{step.name} needs {need.table}{where}, which {state}. Materialise it, or use `stc run`.")
