"""Build many partitions side by side, each as soon as all that it reads is built.

Most steps keep only one core busy. So `stc run` starts the steps here, on threads, before Dagster has loaded.
Each asset then waits for its own step and records the outcome.
"""

from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from threading import Condition, Event, Thread

from stc_pipeline.core.compiled import available_cores
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.pipeline import MODEST_RECORDS, Pipeline, Step
from stc_pipeline.engine.runner import Outcome, run_step
from stc_pipeline.engine.stages import reads_days
from stc_pipeline.store.maps import ROADS

Task = tuple[str, date | None]
"""A step's name, and its day."""


class BuildQueue:
    """What is stale of the network, of some days, and of the models over all days."""

    def __init__(self, pipeline: Pipeline, days: list[date]) -> None:
        self._pipeline, self._days, self._freshness = pipeline, days, Freshness(pipeline, days)
        self._pipelines = dict.fromkeys([None, *days[:1]], pipeline)
        undated = self._freshness.stale_steps(None)
        self._summaries = {(step.name, None) for step in undated if reads_days(pipeline, step)}
        tasks: list[Task] = [(step.name, day) for day in (None, *days) for step in self._freshness.stale_steps(day)]
        # The earliest day first, and within it the steps that most others wait for.
        first, chains = min(days, default=date.min), _longest_chains(pipeline)
        tasks.sort(key=lambda task: (task in self._summaries, task[1] or first, -chains[task[0]]))
        self._outcomes: dict[Task, Future[Outcome | None]] = {task: Future() for task in tasks}
        self._waiting = {task: self._inputs_of(task) for task in tasks}
        self._n_before_summaries = len(tasks) - len(self._summaries)
        self._changed, self._stop, self._has_slack = Condition(), Event(), Event()

    def steps(self, day: date | None) -> list[Step]:
        return [step for step in self._pipeline.steps if (step.name, day) in self._outcomes]

    def pipeline(self, day: date | None) -> Pipeline:
        """Each day looks at the trace files afresh, since they may change during a long run."""
        return self._pipelines.setdefault(day, replace(self._pipeline, unsettled=set()))

    def release(self, day: date) -> None:
        """The day is recorded, and its view of the trace files can go."""
        self._pipelines.pop(day, None)

    def outcome(self, step: Step, day: date | None) -> Outcome:
        """Waits for the step, and raises its error. One that was passed over is tried now, so that it says why."""
        # Without a time limit, a Ctrl-C that reaches another thread would not wake this one.
        while not wait([self._outcomes[step.name, day]], 1).done:
            pass
        return self._outcomes[step.name, day].result() or run_step(self.pipeline(day), step, day)

    def wait_for_slack(self) -> None:
        """Until a worker has nothing to do, or a step of the second day begins. Other work then holds nothing up."""
        self._has_slack.wait()

    @contextmanager
    def running(self, at_once: int) -> Iterator[None]:
        if len(self._days) > 1 and at_once > 1:
            # Until the last day there is always another step to start, so the steps share the cores.
            self.pipeline(self._days[-1])
            threads = self._pipeline.project.settings.execution.threads or available_cores()
            self._pipeline = _with_threads(self._pipeline, max(threads // at_once, 1))
            del self._pipelines[self._days[0]]
        workers = [Thread(target=self._work, daemon=True) for _ in range(at_once)]
        if at_once == 1:
            # Nothing is gained by putting the network's tables off, and their line would be printed last.
            network = [task for task in self._waiting if task[1] is None and task not in self._summaries]
            self._waiting = {task: self._waiting[task] for task in (*network, *self._waiting)}
            self._has_slack.set()
        for worker in workers:
            worker.start()
        try:
            yield
        finally:
            with self._changed:
                self._stop.set()
                self._changed.notify_all()
            for worker in workers:
                worker.join()

    def _inputs_of(self, task: Task) -> list[Task]:
        name, day = task
        # A forgotten day is placed on the map even if its step does not read that.
        read: list[Task] = [(ROADS, None)] * (day is not None)
        for need in self._pipeline.step_of[name].needs:
            upstream = self._pipeline.step_of[need.table]
            days = self._freshness.days_read(need, day) if day else []
            read += [(upstream.name, other) for other in (days if upstream.is_daily else [None])]
        return [other for other in read if other in self._outcomes]

    def _is_ready(self, task: Task) -> bool:
        is_early = task in self._summaries and self._n_before_summaries > 0
        return not is_early and all(self._outcomes[other].done() for other in self._waiting[task])

    def _work(self) -> None:
        while True:
            with self._changed:
                while not (self._stop.is_set() or (task := next(filter(self._is_ready, self._waiting), None))):
                    if (roads := self._outcomes.get((ROADS, None))) is None or roads.done():
                        self._has_slack.set()
                    self._changed.wait()
                if self._stop.is_set() or not task:
                    return
                inputs = self._waiting.pop(task)
                if task[1] and task[1] != self._days[0]:
                    self._has_slack.set()
            self._build(task, inputs)
            with self._changed:
                self._n_before_summaries -= task not in self._summaries
                self._changed.notify_all()

    def _build(self, task: Task, inputs: list[Task]) -> None:
        name, day = task
        # A day goes on without the history of one that failed.
        needed = [self._outcomes[other] for other in inputs if other[1] in (None, day)]
        try:
            is_blocked = any(one.exception() or not one.result() for one in needed)
            if is_blocked or (task in self._summaries and not self._pipeline.store.days("completed_speeds")):
                self._outcomes[task].set_result(None)
            else:
                step = self._pipeline.step_of[name]
                self._outcomes[task].set_result(run_step(self.pipeline(day), step, day, stop=self._stop))
        except BaseException as error:  # a panic in Polars is no Exception, and its asset would wait for ever
            self._outcomes[task].set_exception(error)


def steps_at_once(pipeline: Pipeline, days: list[date]) -> int:
    """The steps of a large day keep the cores busy by themselves, and two of them would need twice the memory."""
    execution = pipeline.project.settings.execution
    is_large = any(pipeline.staged.rows_read(day) > MODEST_RECORDS or pipeline.is_large(day) for day in days)
    return execution.concurrent_runs or min(execution.threads or available_cores(), 1 if is_large else 2)


def _with_threads(pipeline: Pipeline, threads: int) -> Pipeline:
    settings = pipeline.project.settings
    settings = settings.model_copy(update={"execution": settings.execution.model_copy(update={"threads": threads})})
    return replace(pipeline, project=replace(pipeline.project, settings=settings))


def _longest_chains(pipeline: Pipeline) -> dict[str, int]:
    """By step: how many steps follow it, one after another."""
    chains = {step.name: 0 for step in pipeline.steps}
    for step in reversed(pipeline.steps):
        for upstream in (pipeline.step_of[need.table].name for need in step.needs):
            chains[upstream] = max(chains[upstream], chains[step.name] + 1)
    return chains
