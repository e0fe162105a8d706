"""The Dagster runs that `stc run` asks for. They are runs of the same job that the schedule and the sensor start."""

from collections.abc import Generator, Iterable, Iterator
from datetime import date

from stc_pipeline.core.compiled import available_cores
from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.attempts import mark_recorded
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.pipeline import Pipeline, Step
from stc_pipeline.hosting.pool import Pool, RunReport, RunRequest, Setup, concurrent_runs
from stc_pipeline.store.catalog import refresh_catalog


def run_days(pipeline: Pipeline, days: list[date], from_files: bool = False) -> Generator[RunReport]:
    """One run for the network, one for each day, and one for the models over all days."""
    project = pipeline.project
    n_workers = max(min(_runs_at_once(pipeline), len(days)), 1)
    network = [step for step in pipeline.steps if not (step.is_live or pipeline.reads_days(step))]
    summaries = [step for step in pipeline.steps if not step.is_daily and pipeline.reads_days(step)]
    with Pool(Setup(project.root, list(map(str, days)), n_workers)) as pool:

        def run(requests: list[RunRequest]) -> Iterator[RunReport]:
            requests = [request for request in requests if request.tables]
            for request, report in zip(requests, pool.run(requests), strict=True):
                refresh_catalog(pipeline.store)
                yield report
                # Only now, so that the next command shows the warnings if this one was stopped before it could.
                for name in report.recorded:
                    mark_recorded(pipeline, pipeline.step_of[name], request.day)

        for report in run([RunRequest("network", _tables(_due(pipeline, network)))]):
            if report.errors and any(step.outputs[0].group == "network" for step in _stale(pipeline, network)):
                raise StcError(report.errors[0])
            yield report
        if from_files:
            # First of all, so that no day learns from records that are about to go.
            tables = _tables([pipeline.step_of["raw_traces"]])
            reports = run([RunRequest(str(day), tables, day, from_files=True) for day in days])
            yield from (report for report in reports if report.errors)
        tables = _tables(_daily_steps_without(pipeline, _stale(pipeline, network)))
        shares = (_threads(pipeline, min(n_workers, len(days) - done)) for done in range(len(days)))
        yield from run([RunRequest(str(day), tables, day, days[0], next(shares)) for day in days])
        if pipeline.store.days("completed_speeds"):
            due = summaries if days else _due(pipeline, summaries)
            yield from run([RunRequest("all days", _tables(due))])


def _tables(steps: Iterable[Step]) -> list[str]:
    return [table.name for step in steps for table in step.outputs]


def _due(pipeline: Pipeline, steps: list[Step]) -> list[Step]:
    return [step for step in Freshness(pipeline, []).due_steps(None) if step in steps]


def _stale(pipeline: Pipeline, steps: list[Step]) -> list[Step]:
    return [step for step in Freshness(pipeline, []).stale_steps(None) if step in steps]


def _daily_steps_without(pipeline: Pipeline, failed: list[Step]) -> list[Step]:
    """A table without days that failed has been reported once. Every day need not fail on it again."""
    blocked = set(_tables(failed))
    for step in pipeline.steps:
        if any(need.table in blocked for need in step.needs):
            blocked.update(_tables([step]))
    return [step for step in pipeline.steps if step.is_daily and step.name not in blocked]


def _runs_at_once(pipeline: Pipeline) -> int:
    execution = pipeline.project.settings.execution
    if execution.dask_scheduler is None:
        return concurrent_runs(pipeline.project)
    from stc_pipeline.defs.dask import count_workers

    n_dask_workers = count_workers(execution.dask_scheduler)
    return execution.concurrent_runs or n_dask_workers


def _threads(pipeline: Pipeline, runs_at_once: int) -> int:
    """Runs on one machine share its cores, unless execution.threads says otherwise."""
    execution = pipeline.project.settings.execution
    if execution.threads or execution.dask_scheduler:
        return execution.threads
    return max(available_cores() // runs_at_once, 1)
