"""The executor for execution.dask_scheduler."""

import pickle
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from threading import Lock
from typing import Any

import dagster as dg
from dagster_dask.executor import DaskExecutor

from stc_pipeline.defs.runs import OWNER_TAG, process_name

# Dagster is not thread-safe: a run that starts while another logs an event deadlocks on the locks of `logging`.
# So runs in one process take turns, and give theirs up only while they wait for Dask.
_TURN = Lock()


@dataclass(frozen=True)
class _Sealed:
    """Arrives as `value`. Dask looks inside every tuple that it is given, which Dagster's records refuse."""

    value: object

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (pickle.dumps(self.value),)


class _Executor(DaskExecutor):  # type: ignore[misc]
    """Mends what dagster-dask hands to Dask."""

    def execute(self, plan_context: Any, execution_plan: Any) -> Iterator[dg.DagsterEvent]:
        plan_context.instance.add_run_tags(plan_context.run_id, {OWNER_TAG: process_name()})
        replaced = {
            # A task is named after its job and step alone, and Dask computes each name once: of two days running
            # together, the second would be handed the results of the first.
            "job_name": f"{plan_context.job_name}-{plan_context.run_id}",
            "dagster_run": _Sealed(plan_context.dagster_run),
            "reconstructable_job": _Sealed(plan_context.reconstructable_job),
            "run_config": plan_context.run_config,
        }
        mended = copy(plan_context)
        mended.__class__ = type("RunContext", (type(plan_context),), replaced)
        events = super().execute(mended, execution_plan)
        while (event := _wait_for_next(events)) is not None:
            yield event


def _wait_for_next(events: Iterator[dg.DagsterEvent]) -> dg.DagsterEvent | None:
    if not _TURN.locked():  # launched by the daemon, in a process of its own
        return next(events, None)
    _TURN.release()
    try:
        return next(events, None)
    finally:
        _TURN.acquire()


def dask_executor(address: str) -> dg.ExecutorDefinition:
    @dg.executor(name="dask", requirements=dg.multiple_process_executor_requirements())
    def executor(_context: dg.InitExecutorContext) -> dg.Executor:
        return _Executor("existing", {"address": address})

    return executor
