"""Materialise assets from the command line, through the same job that the UI runs."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import dagster as dg

from stc_pipeline.defs.automation import JOB
from stc_pipeline.defs.build import build_definitions, build_job
from stc_pipeline.defs.instance import OWNER_TAG, open_instance, process_name
from stc_pipeline.steps.freshness import Plan
from stc_pipeline.steps.running import last_failure
from stc_pipeline.steps.step import Step
from stc_pipeline.steps.work import Work

QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


@dataclass(frozen=True)
class RunReport:
    label: str
    seconds: dict[str, float]
    """By step built."""
    warnings: list[str]
    errors: list[str]


def _reads_days(work: Work, step: Step) -> bool:
    return step.is_daily or any(_reads_days(work, work.step_of[need.table]) for need in step.needs)


def run_days(work: Work, days: list[date]) -> Iterator[RunReport]:
    """One run for the network, one a day from the oldest, and one for the models over all days; none if fresh."""
    project = work.project
    job = build_definitions(project, tuple(days)).resolve_job_def(JOB)
    with open_instance(project) as instance:

        def run(label: str, steps: list[Step], day: date | None) -> RunReport:
            selection = [dg.AssetKey(table.name) for step in steps for table in step.outputs]
            tags = {OWNER_TAG: process_name()} | ({"dagster/partition": str(day)} if day else {})
            options = {"instance": instance, "asset_selection": selection, "tags": tags, "run_config": QUIET}
            if project.settings.execution.dask_scheduler is None:
                result = job.execute_in_process(raise_on_error=False, **options)  # type: ignore[arg-type]
            else:
                arguments = (str(project.root), [str(day)] if day else [])
                remote = dg.build_reconstructable_job(build_job.__module__, build_job.__name__, arguments)
                result = dg.execute_job(remote, **options)  # type: ignore[arg-type,assignment]
            return _report(work, label, day, result)

        if network := [step for step in Plan(work, []).stale_steps(None) if not _reads_days(work, step)]:
            report = run("network", network, None)
            yield report
            if any(step in Plan(work, []).stale_steps(None) for step in network if step.outputs[0].group == "network"):
                return
        for day in days:
            # Planned only now, so that a day goes on without the history of one that failed.
            steps = Plan(work, [day]).stale_steps(day)
            yield run(str(day), steps, day) if steps else RunReport(str(day), {}, [], [])
        summaries = [step for step in Plan(work, []).stale_steps(None) if _reads_days(work, step)]
        if summaries and work.store.days("completed_speeds"):
            yield run("all days", summaries, None)


def _report(work: Work, label: str, day: date | None, result: dg.ExecuteInProcessResult) -> RunReport:
    seconds, warnings, errors = {}, [], []
    for event in result.get_asset_materialization_events():
        built = event.step_materialization_data.materialization
        step = work.step_of[built.asset_key.path[-1]]
        if step.name not in seconds and "warnings" in built.metadata:
            warnings += str(built.metadata["warnings"].value).splitlines()
        seconds[step.name] = float(str(built.metadata["seconds"].value))
    for check in result.get_asset_check_evaluations():
        if not check.passed:
            warnings.append(
                f"{label}: check {check.check_name} on {check.asset_key.path[-1]} failed: {check.description}"
            )
    for event in result.get_step_failure_events():
        step, error = work.step_of[str(event.step_key)], event.step_failure_data.error
        errors.append(last_failure(work, step, day) or (str(error.cause or error).splitlines()[0] if error else ""))
    if not result.success and not errors:
        errors += [str(event.message).splitlines()[0] for event in result.all_events if event.is_job_failure]
    return RunReport(label, seconds, warnings, errors)
