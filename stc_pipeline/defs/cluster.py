"""Dagster's Dask executor. Imported only if execution.dask_scheduler is set."""

import pickle
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from threading import Lock
from typing import Any

import dagster as dg

from stc_pipeline.defs.instance import OWNER_TAG, process_name
from stc_pipeline.errors import StcError

try:
    from dagster_dask.executor import DaskExecutor
    from distributed import Client
except ImportError:
    raise StcError('execution.dask_scheduler needs the dask extra: pip install ".[dask]" in the checkout.') from None

CONNECT_TIMEOUT_S = 10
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


def execute_on_cluster(root: str, days: list[str], options: dict[str, Any]) -> Sequence[dg.DagsterEvent]:
    """One run, with its steps on the workers. Several threads may call this at once."""
    with _TURN:
        job = dg.build_reconstructable_job("stc_pipeline.defs.build", "build_job", None, {"root": root, "days": days})
        return dg.execute_job(job, **options).all_events


def dask_executor(address: str) -> dg.ExecutorDefinition:
    @dg.executor(name="dask", requirements=dg.multiple_process_executor_requirements())
    def executor(_context: dg.InitExecutorContext) -> dg.Executor:
        return _Executor("existing", {"address": address})

    return executor


def count_workers(address: str) -> int:
    """Asked before a run, which would otherwise wait for workers without a word."""
    try:
        with Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False) as client:
            threads = client.nthreads()
    except (OSError, ValueError):
        raise StcError(
            f"no Dask scheduler answers at {address}. Start it, or change execution.dask_scheduler."
        ) from None
    if not threads or max(threads.values()) > 1:
        # Dagster cannot run two steps in one process at once.
        cause = "has workers with several threads" if threads else "has no workers"
        raise StcError(f"the Dask scheduler at {address} {cause}. Start each as `dask worker {address} --nthreads 1`.")
    return len(threads)
