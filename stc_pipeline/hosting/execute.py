"""Materialise assets from the command line, through the same job that the UI runs."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextvars import copy_context
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from typing import Any

import dagster as dg

from stc_pipeline.core.compiled import ordered_map
from stc_pipeline.core.errors import StcError
from stc_pipeline.defs.build import build_definitions
from stc_pipeline.defs.location import JOB
from stc_pipeline.defs.materialise import COMMAND_TAG, PARTITION_TAG, QUEUE
from stc_pipeline.defs.runs import OWNER_TAG, process_name
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.pipeline import Pipeline, Step
from stc_pipeline.engine.queue import BuildQueue
from stc_pipeline.engine.stages import daily_stages, reads_days
from stc_pipeline.hosting.instance import open_instance
from stc_pipeline.hosting.sqlite_tuning import databases_held_open
from stc_pipeline.store.catalog import refresh_catalog

QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


@dataclass(frozen=True)
class RunReport:
    label: str
    seconds: dict[str, float] = field(default_factory=dict)
    """By step built."""
    warnings: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


Build = Callable[[Sequence[Step], date | None, RunReport], RunReport]


def run_days(pipeline: Pipeline, days: list[date], queue: BuildQueue | None = None) -> Iterator[RunReport]:
    """Build what is stale: the network, then the days, then the models over all days.

    With a `queue` that is running, the assets only wait for its steps and record them.
    """
    project, at_once = pipeline.project, 1
    if address := project.settings.execution.dask_scheduler:
        from stc_pipeline.hosting.cluster import count_workers

        n_workers = count_workers(address)
        at_once = project.settings.execution.concurrent_runs or n_workers
    job = build_definitions(project, tuple(days)).resolve_job_def(JOB)
    with open_instance(project) as instance:
        build = partial(_build, pipeline, job, instance, queue)
        network = build([step for step in pipeline.steps if not reads_days(pipeline, step)], None, RunReport("network"))
        if network.errors and any(
            step.outputs[0].group == "network" for step in Freshness(pipeline, []).stale_steps(None)
        ):
            raise StcError(network.errors[0])
        if network.seconds or network.errors:
            yield network
        if at_once > 1 and len(days) > 1:
            yield from _side_by_side(pipeline, build, days, at_once)
        else:
            yield from (build(pipeline.steps, day, RunReport(str(day))) for day in days)
        if pipeline.store.days("completed_speeds"):
            summaries = build(
                [step for step in pipeline.steps if reads_days(pipeline, step)], None, RunReport("all days")
            )
            if summaries.seconds or summaries.errors:
                yield summaries


def _side_by_side(pipeline: Pipeline, build: Build, days: list[date], at_once: int) -> Iterator[RunReport]:
    """The threads only wait; the steps run on Dask's workers."""
    reports = {day: RunReport(str(day)) for day in days}

    def advance(stage: list[Step], day: date) -> RunReport:
        return reports[day] if reports[day].errors else build(stage, day, reports[day])

    *early, last = daily_stages(pipeline)
    for stage in early:
        for done, _ in enumerate(ordered_map(partial(advance, stage), days, at_once), 1):
            print(f"{stage[0].name}: {done} of {len(days)} days", file=sys.stderr, flush=True)
    yield from ordered_map(partial(advance, last), days, at_once)


def _build(
    pipeline: Pipeline,
    job: dg.JobDefinition,
    instance: dg.DagsterInstance,
    queue: BuildQueue | None,
    steps: Sequence[Step],
    day: date | None,
    report: RunReport,
) -> RunReport:
    """One Dagster run of those of `steps` that are stale, added to `report`."""
    # Without a queue it is planned only now, so that a day goes on without the history of one that failed.
    planned = queue.steps(day) if queue else Freshness(pipeline, [day] if day else []).stale_steps(day)
    stale = [step for step in planned if step in steps]
    if day:
        stale = _without_blocked(pipeline, stale)
    if not stale:
        return report
    options: dict[str, Any] = {
        "instance": instance,
        "asset_selection": [dg.AssetKey(table.name) for step in stale for table in step.outputs],
        "tags": {OWNER_TAG: process_name(), COMMAND_TAG: "run"} | ({PARTITION_TAG: str(day)} if day else {}),
        "run_config": QUIET,
    }
    if pipeline.project.settings.execution.dask_scheduler is None:
        (context := copy_context()).run(QUEUE.set, queue)
        with databases_held_open():
            events = context.run(job.execute_in_process, raise_on_error=False, **options).all_events
        if queue and day:
            queue.release(day)
    else:
        from stc_pipeline.hosting.cluster import execute_on_cluster

        events = execute_on_cluster(str(pipeline.project.root), [str(day)] if day else [], options)
    refresh_catalog(pipeline.store)
    # Dagster takes Ctrl-C for the end of one run, and the next day would start.
    if any(map(_is_interruption, events)):
        raise KeyboardInterrupt
    _add_events(report, pipeline, events)
    return report


def _without_blocked(pipeline: Pipeline, steps: list[Step]) -> list[Step]:
    """A table without days that failed has been reported once. Every day need not fail on it again."""
    freshness = Freshness(pipeline, [])
    failed = (step for step in pipeline.steps if not reads_days(pipeline, step) and freshness.changes(step, None))
    blocked = {table.name for step in failed for table in step.outputs}
    for step in steps:
        if any(need.table in blocked for need in step.needs):
            blocked |= {table.name for table in step.outputs}
    return [step for step in steps if step.name not in blocked]


def _is_interruption(event: dg.DagsterEvent) -> bool:
    error = getattr(event.event_specific_data, "error", None)
    return error is not None and error.cls_name in ("DagsterExecutionInterruptedError", "KeyboardInterrupt")


def _add_events(report: RunReport, pipeline: Pipeline, events: Sequence[dg.DagsterEvent]) -> None:
    failed: set[str] = set()
    for event in events:
        if event.is_step_materialization and event.step_key not in report.seconds:
            metadata = event.step_materialization_data.materialization.metadata
            if not metadata["was_fresh"].value:
                report.seconds[str(event.step_key)] = float(str(metadata["seconds"].value))
            if "warnings" in metadata:
                report.warnings.extend(str(metadata["warnings"].value).splitlines())
        elif event.event_type == dg.DagsterEventType.ASSET_CHECK_EVALUATION:
            if not (check := event.asset_check_evaluation_data).passed:
                where = f"{check.check_name} on {check.asset_key.path[-1]}"
                report.warnings.append(f"{report.label}: check {where} failed: {check.description}")
        elif event.is_step_failure:
            step = pipeline.step_of[str(event.step_key)]
            # Dask runs the steps after a failed one too; their complaints say nothing new.
            if not any(need.table in failed for need in step.needs):
                report.errors.append(_cause(event))
            failed.update(table.name for table in step.outputs)
        elif event.is_job_failure and not report.errors:
            report.errors.append(str(event.job_failure_data.error or event.message).splitlines()[0])


def _cause(event: dg.DagsterEvent) -> str:
    failure = event.step_failure_data
    if failure.user_failure_data and failure.user_failure_data.description:
        return failure.user_failure_data.description
    cause = str(failure.error.cause or failure.error).splitlines()[0] if failure.error else "it failed"
    return f"{event.step_key}: {cause} (`stc ui` has the details)"
