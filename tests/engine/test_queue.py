"""The order in which `stc run` starts steps, on made-up ones."""

from threading import Barrier, Event

import pytest

from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.pipeline import Need, Pipeline, Step
from stc_pipeline.engine.queue import BuildQueue, steps_at_once
from stc_pipeline.project import open_project
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables.registry import open_pipeline
from tests.projects import DAYS, MONDAY, TUESDAY, WEDNESDAY, configure
from tests.servers import PATIENCE_S


def step(table, work, *needs):
    def build(request):
        work(request)
        with request.writer(table):
            pass

    return Step((TABLES[table],), build, needs)


def test_days_run_side_by_side_and_go_on_without_one_that_failed(unbuilt_town):
    together, history = Barrier(2, timeout=PATIENCE_S), {}

    def measure(request):
        if request.day < WEDNESDAY:
            together.wait()
        if request.day == TUESDAY:
            raise StcError("no good")

    def complete(request):
        history[request.day] = request.days_read("pace_sums")

    first, second = step("pace_sums", measure), step("completed_speeds", complete, Need("pace_sums", 2))
    queue = BuildQueue(Pipeline(open_project(unbuilt_town), (first, second)), list(DAYS))
    with queue.running(2):
        assert [queue.outcome(second, day).was_built for day in (MONDAY, WEDNESDAY)] == [True, True]
        with pytest.raises(StcError, match="no good"):
            queue.outcome(first, TUESDAY)
    assert history == {MONDAY: [MONDAY], WEDNESDAY: [WEDNESDAY, MONDAY]}


def test_an_interruption_ends_the_step_under_way_and_starts_no_other(unbuilt_town):
    begun, days = Event(), []

    def endless(request):
        days.append(request.day)
        begun.set()
        while True:
            request.report(0, 1)

    pipeline = Pipeline(open_project(unbuilt_town), (step("pace_sums", endless),))
    with pytest.raises(KeyboardInterrupt), BuildQueue(pipeline, list(DAYS)).running(1):
        begun.wait(PATIENCE_S)
        raise KeyboardInterrupt
    assert (days, pipeline.store.days("pace_sums")) == ([MONDAY], [])


@pytest.mark.parametrize(
    ("settings", "most_records", "count"),
    [({"threads": 8}, 10**6, 2), ({"threads": 1}, 10**6, 1), ({"threads": 8}, 10, 1), ({"concurrent_runs": 3}, 10, 3)],
)
def test_large_days_go_one_step_at_a_time(town, monkeypatch, settings, most_records, count):
    monkeypatch.setattr("stc_pipeline.engine.queue.MODEST_RECORDS", most_records)
    configure(town, execution=settings)
    assert steps_at_once(open_pipeline(open_project(town)), list(DAYS)) == count
