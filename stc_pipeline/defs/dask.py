"""The executor for execution.dask_scheduler. Imported only if that is set."""

import pickle
from collections.abc import Iterator
from typing import Any

import dagster as dg

from stc_pipeline.core.errors import StcError
from stc_pipeline.defs.runs import OWNER_TAG, process_name

try:
    from dagster_dask.executor import DaskExecutor, query_on_dask_worker
    from distributed import Client, wait
except ImportError:
    raise StcError('execution.dask_scheduler needs the dask extra: pip install ".[dask]" in the checkout.') from None

CONNECT_TIMEOUT_S = 10
INTERRUPT_CHECK_S = 0.5


def _run_step(arguments: bytes) -> bytes:
    """As bytes both ways: Dask looks inside every tuple that it is given, which Dagster's records refuse."""
    return pickle.dumps(query_on_dask_worker([], *pickle.loads(arguments)))


class _Executor(DaskExecutor):  # type: ignore[misc]
    """dagster-dask's own names a task after its job and step, so a second day would get the results of the first."""

    def execute(self, plan_context: Any, execution_plan: Any) -> Iterator[dg.DagsterEvent]:
        instance, run, running = plan_context.instance, plan_context.dagster_run, {}
        instance.add_run_tags(run.run_id, {OWNER_TAG: process_name()})
        job = (plan_context.reconstructable_job, run, plan_context.run_config)
        with (
            Client(self.cluster_configuration["address"], set_as_default=False) as client,
            client.as_current(),
            execution_plan.start(retry_mode=self.retries) as steps,
        ):
            while not steps.is_complete:
                if steps.check_for_interrupts():
                    steps.mark_interrupted()
                    raise KeyboardInterrupt
                for step in steps.get_steps_to_execute():
                    arguments = pickle.dumps((*job, [step.key], instance.get_ref(), steps.get_known_state()))
                    running[client.submit(_run_step, arguments, key=f"{step.key}-{run.run_id}")] = step.key
                for done in _finished(list(running)):
                    for event in pickle.loads(done.result()):
                        yield event
                        steps.handle_event(event)
                    steps.verify_complete(plan_context, running.pop(done))
                yield from steps.plan_events_iterator(plan_context)


def _finished(futures: list[Any]) -> list[Any]:
    try:
        return list(wait(futures, INTERRUPT_CHECK_S, "FIRST_COMPLETED").done) if futures else []
    except TimeoutError:
        return []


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
