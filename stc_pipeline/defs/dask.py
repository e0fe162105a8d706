"""The executor for execution.dask_scheduler. Imported only if that is set."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock
from typing import Any

import dagster as dg

from stc_pipeline.core.errors import StcError
from stc_pipeline.defs.runs import OWNER_TAG, process_name

try:
    from dagster_dask.executor import DaskExecutor, query_on_dask_worker
    from distributed import Client, wait
except ImportError:
    raise StcError('execution.dask_scheduler needs the dask extra: pip install ".[dask]" in the checkout.') from None

# Dagster is not thread-safe: a run that starts while another logs an event deadlocks on the locks of `logging`.
# So runs in one process take turns, and give theirs up only while they wait for Dask.
TURN = Lock()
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
    with _turn_given_up():
        try:
            return list(wait(futures, INTERRUPT_CHECK_S, "FIRST_COMPLETED").done) if futures else []
        except TimeoutError:
            return []


@contextmanager
def _turn_given_up() -> Iterator[None]:
    # A run that the daemon launched has a process of its own, and never took a turn.
    if has_turn := TURN.locked():
        TURN.release()
    try:
        yield
    finally:
        if has_turn:
            TURN.acquire()


def dask_executor(address: str) -> dg.ExecutorDefinition:
    @dg.executor(name="dask", requirements=dg.multiple_process_executor_requirements())
    def executor(_context: dg.InitExecutorContext) -> dg.Executor:
        return _Executor("existing", {"address": address})

    return executor
