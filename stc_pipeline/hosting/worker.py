"""A process that carries out the Dagster runs of one command, one after another. `pool.py` starts it."""

import os
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from multiprocessing.connection import Connection
from threading import Thread
from typing import Any

import dagster as dg

from stc_pipeline.core.errors import StcError
from stc_pipeline.core.progress import use_lines
from stc_pipeline.defs.build import build_job
from stc_pipeline.defs.materialise import COMMAND_TAG, FIRST_DAY_TAG, PARTITION_TAG, THREADS_TAG
from stc_pipeline.defs.runs import OWNER_TAG, process_name
from stc_pipeline.engine.attempts import explain, is_disk_full
from stc_pipeline.hosting.instance import open_instance
from stc_pipeline.hosting.pool import RunReport, RunRequest, Setup
from stc_pipeline.hosting.sqlite_tuning import databases_held_open
from stc_pipeline.project import open_project

QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def serve(connection: Connection) -> None:
    """Answers each request with a report, or with the error that ends the command."""
    Thread(target=_end_with_the_command, daemon=True).start()
    setup: Setup = connection.recv()
    if setup.n_workers > 1:
        use_lines()
    try:
        with ExitStack() as stack:
            project = open_project(setup.root)
            stack.enter_context(databases_held_open())
            instance = stack.enter_context(open_instance(project))
            job = build_job(str(setup.root), setup.days)
            while request := connection.recv():
                started, options = time.perf_counter(), _options(request, instance)
                if project.settings.execution.dask_scheduler:
                    events = execute_on_cluster(str(setup.root), setup.days, options)
                else:
                    events = job.execute_in_process(raise_on_error=False, **options).all_events
                connection.send(_report(RunReport(request.label, elapsed_s=time.perf_counter() - started), events))
    except Exception as error:
        if not (isinstance(error, StcError | OSError) or is_disk_full(error)):
            raise
        connection.send(StcError(explain(error)))


def _end_with_the_command() -> None:
    """The command holds the other end of stdin, which closes however it ends."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _options(request: RunRequest, instance: dg.DagsterInstance) -> dict[str, Any]:
    tags = {PARTITION_TAG: request.day, FIRST_DAY_TAG: request.first_day, THREADS_TAG: request.threads}
    config = {"ops": {"raw_traces": {"config": {"from_files": True}}}} if request.from_files else {}
    return {
        "instance": instance,
        "asset_selection": [dg.AssetKey(table) for table in request.tables],
        "tags": {OWNER_TAG: process_name(), COMMAND_TAG: "run"} | {k: str(v) for k, v in tags.items() if v},
        "run_config": QUIET | config,
    }


def execute_on_cluster(root: str, days: list[str], options: dict[str, Any]) -> Sequence[dg.DagsterEvent]:
    """One run, with its steps on Dask's workers, which build the job again for themselves."""
    job = dg.build_reconstructable_job("stc_pipeline.defs.build", "build_job", None, {"root": root, "days": days})
    return dg.execute_job(job, **options).all_events


def _report(report: RunReport, events: Sequence[dg.DagsterEvent]) -> RunReport:
    for event in events:
        if event.is_step_materialization and event.step_key not in report.seconds:
            entries = event.step_materialization_data.materialization.metadata
            metadata = {name: str(entry.value) for name, entry in entries.items()}
            if metadata["was_fresh"] == "False":
                report.seconds[str(event.step_key)] = float(metadata["seconds"])
                report.warnings.extend(metadata.get("warnings", "").splitlines())
        elif event.event_type == dg.DagsterEventType.ASSET_CHECK_EVALUATION:
            if not (check := event.asset_check_evaluation_data).passed:
                where = f"{check.check_name} on {check.asset_key.path[-1]}"
                report.warnings.append(f"{report.label}: check {where} failed: {check.description}")
        elif event.is_step_success:
            report.recorded.append(str(event.step_key))
        elif event.is_step_failure:
            report.errors.append(_cause(event))
        elif event.is_job_failure and not report.errors:
            report.errors.append(str(event.job_failure_data.error or event.message).splitlines()[0])
    return report


def _cause(event: dg.DagsterEvent) -> str:
    failure = event.step_failure_data
    if failure.user_failure_data and failure.user_failure_data.description:
        return failure.user_failure_data.description
    cause = str(failure.error.cause or failure.error).splitlines()[0] if failure.error else "it failed"
    return f"{event.step_key}: {cause} (`stc ui` has the details)"
