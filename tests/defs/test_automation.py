"""The schedule and the sensor, ticked by hand. test_ui.py has the daemon tick them."""

import gzip
import time
from datetime import date, datetime
from shutil import rmtree
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import dagster as dg
import pytest
from filelock import FileLock

from stc_pipeline.defs import automation
from stc_pipeline.defs.automation import RETRY_AFTER_S
from stc_pipeline.defs.build import build_definitions
from stc_pipeline.defs.runs import OWNER_TAG, process_name
from stc_pipeline.project import open_project
from stc_pipeline.tables.registry import open_pipeline
from tests.projects import MONDAY, TUESDAY, WEDNESDAY, build, configure, drop_last_rows, trace_file

THURSDAY = date(2024, 5, 9)


class Sensor:
    """Like the daemon, it keeps the definitions it started with, and the cursor."""

    def __init__(self, root, instance=None):
        self.repository = build_definitions(open_project(root)).get_repository_def()
        self.instance, self.cursor, self.skip_message = instance, None, None

    def tick(self):
        context = dg.build_sensor_context(self.instance, self.cursor, repository_def=self.repository)
        result = self.repository.get_sensor_def("rebuild_stale_days").evaluate_tick(context)
        self.cursor, self.skip_message = result.cursor, result.skip_message
        return [date.fromisoformat(request.tags["dagster/partition"]) for request in result.run_requests]


@pytest.fixture
def sensor(town):
    configure(town, schedule={"settle_s": 0})
    return Sensor(town)


@pytest.fixture
def wait(monkeypatch):
    """Moves the clock that the sensor reads."""

    def move(seconds):
        for module in ("engine.pipeline", "defs.automation"):
            monkeypatch.setattr(f"stc_pipeline.{module}.time", SimpleNamespace(time=lambda: time.time() + seconds))

    return move


def add_day(root, day):
    trace_file(root, day).write_text(trace_file(root, MONDAY).read_text().replace(str(MONDAY), str(day)))


def scheduled(root, at):
    repository = build_definitions(open_project(root)).get_repository_def()
    schedule = repository.get_schedule_def("build_yesterday")
    context = dg.build_schedule_context(scheduled_execution_time=datetime.fromisoformat(at), repository_def=repository)
    return schedule, [request.partition_key for request in schedule.evaluate_tick(context).run_requests]


def test_the_schedule_builds_yesterday_in_the_projects_time_zone(town):
    configure(town, schedule={"delay_minutes": 195})
    # 03:15 on 10 May in Brisbane.
    schedule, days = scheduled(town, "2024-05-09T17:15Z")
    assert (schedule.cron_schedule, schedule.execution_timezone) == ("15 3 * * *", "Australia/Brisbane")
    assert days == ["2024-05-09"]


def test_the_schedule_adds_no_empty_day_to_an_archive(town):
    assert scheduled(town, "2024-06-10T02:00+10:00")[1] == []


def test_the_schedule_stops_after_the_last_day(town):
    configure(town, schedule={"last_day": WEDNESDAY})
    assert scheduled(town, "2024-05-10T02:00+10:00")[1] == []


def test_the_sensor_leaves_a_fresh_project_alone(sensor):
    assert (sensor.tick(), sensor.skip_message) == ([], "Every day is fresh.")


def test_a_new_day_needs_no_new_setting(town, sensor):
    add_day(town, THURSDAY)
    assert sensor.tick() == [THURSDAY]


def test_the_sensor_finds_the_days_of_a_project_that_has_read_nothing(unbuilt_town):
    configure(unbuilt_town, schedule={"settle_s": 0})
    assert Sensor(unbuilt_town).tick() == [MONDAY, TUESDAY, WEDNESDAY]


def test_a_new_project_leaves_time_to_launch_a_backfill(unbuilt_town, wait):
    assert open_pipeline(open_project(unbuilt_town)).staged.rows_read(MONDAY)  # as `stc ui` does first
    sensor = Sensor(unbuilt_town)
    assert (sensor.tick(), "backfill" in sensor.skip_message) == ([], True)
    wait(61)
    assert sensor.tick() == [MONDAY, TUESDAY, WEDNESDAY]


def test_a_look_that_outlasts_its_tick_is_carried_on_and_not_begun_again(town, sensor, monkeypatch):
    looks, look = [], automation._look
    monkeypatch.setattr(automation, "_look", lambda pipeline: looks.append(pipeline) or look(pipeline))
    add_day(town, THURSDAY)
    with FileLock(open_project(town).store.trace_cache / "lock"), monkeypatch.context() as hurry:
        hurry.setenv("DAGSTER_SENSOR_GRPC_TIMEOUT_SECONDS", "0")
        assert [sensor.tick(), sensor.tick()] == [[], []]
        assert "Still reading" in sensor.skip_message
    assert (sensor.tick(), len(looks)) == ([THURSDAY], 1)


def test_a_changed_file_asks_for_its_day_and_those_that_learn_from_it(town, sensor):
    drop_last_rows(town, TUESDAY)
    assert sensor.tick() == [TUESDAY, WEDNESDAY]
    build(town)
    assert (sensor.tick(), sensor.skip_message) == ([], "Every day is fresh.")


def test_a_removed_file_asks_for_its_day(town, sensor):
    trace_file(town, WEDNESDAY).unlink()
    assert sensor.tick() == [WEDNESDAY]


def test_a_day_before_the_first_partition_is_asked_for(town, sensor):
    add_day(town, date(2024, 5, 5))
    assert sensor.tick() == [date(2024, 5, 5), MONDAY, TUESDAY, WEDNESDAY]


def test_a_day_beyond_the_reach_of_history_is_left_alone(town, sensor):
    add_day(town, date(2024, 4, 1))
    assert sensor.tick() == [date(2024, 4, 1)]


def test_today_is_left_to_the_schedule(town, sensor):
    configure(town, traces={"max_span_days": 100_000})
    add_day(town, datetime.now(ZoneInfo("Australia/Brisbane")).date())
    assert sensor.tick() == []


def test_a_missing_table_without_days_is_asked_for(town, sensor):
    rmtree(town / "data" / "upstream_pairs")
    assert sensor.tick() == [WEDNESDAY]


def test_a_file_that_is_still_being_written_waits(town, wait):
    configure(town, schedule={"settle_s": 3000})
    file = trace_file(town, THURSDAY)
    add_day(town, THURSDAY)
    whole = file.read_text()
    file.write_text(whole[: len(whole) // 2])
    sensor = Sensor(town)
    assert sensor.tick() == []
    assert "still being written" in sensor.skip_message

    file.write_text(whole)
    wait(3001)
    assert sensor.tick() == [THURSDAY]


def test_a_day_is_not_emptied_while_its_file_is_being_packed(town, wait):
    configure(town, schedule={"settle_s": 3000})
    sensor, file = Sensor(town), trace_file(town, WEDNESDAY)
    file.with_suffix(".csv.gz").write_bytes(gzip.compress(file.read_bytes()))
    file.unlink()
    assert sensor.tick() == []
    wait(3001)
    assert sensor.tick() == [WEDNESDAY]


def test_a_day_that_stays_stale_is_retried_but_not_at_every_tick(town, sensor, wait):
    drop_last_rows(town, WEDNESDAY)
    assert [sensor.tick(), sensor.tick()] == [[WEDNESDAY], []]
    drop_last_rows(town, WEDNESDAY)
    assert [sensor.tick(), sensor.tick()] == [[WEDNESDAY], []]
    wait(RETRY_AFTER_S)
    assert [sensor.tick(), sensor.tick()] == [[WEDNESDAY], []]


def test_an_unreadable_file_fails_the_tick(town, sensor):
    trace_file(town, "strange").write_text("colour,size\nred,3\n")
    with pytest.raises(dg.Failure, match=r"strange\.csv"):
        sensor.tick()


def test_a_vanished_trace_folder_fails_the_tick(town, sensor):
    rmtree(town / "inputs" / "traces")
    with pytest.raises(dg.Failure, match="no trace files"):
        sensor.tick()


def test_the_sensor_waits_for_a_live_run_but_not_for_a_dead_one(town, sensor):
    drop_last_rows(town, WEDNESDAY)
    with dg.DagsterInstance.ephemeral() as sensor.instance:
        started = dg.DagsterRun("build_day", status=dg.DagsterRunStatus.STARTED, tags={OWNER_TAG: process_name()})
        sensor.instance.add_run(started)
        assert sensor.tick() == []

        # The same process number, but of a process that started at another time.
        sensor.instance.add_run_tags(started.run_id, {OWNER_TAG: f"{process_name()}0"})
        assert sensor.tick() == [WEDNESDAY]
        assert sensor.instance.get_run_by_id(started.run_id).is_failure


def test_a_day_whose_broken_file_is_restored_is_asked_for_once_more(town, sensor):
    file = trace_file(town, WEDNESDAY)
    whole, job = file.read_bytes(), sensor.repository.get_job("build_day")
    options = {"asset_selection": [dg.AssetKey("raw_traces"), dg.AssetKey("rejected_records")], "raise_on_error": False}
    file.write_text("colour,size\nred,3\n")
    assert not job.execute_in_process(partition_key=str(WEDNESDAY), **options).success
    file.write_bytes(whole)
    assert sensor.tick() == [WEDNESDAY]
    assert job.execute_in_process(partition_key=str(WEDNESDAY), **options).success
    assert (sensor.tick(), sensor.skip_message) == ([], "Every day is fresh.")


@pytest.mark.parametrize("during_the_look", [False, True])
def test_the_sensor_gives_way_to_a_backfill_and_asks_again_after_it(town, sensor, monkeypatch, during_the_look):
    drop_last_rows(town, WEDNESDAY)
    backfills, look = [], automation._look
    backfill = SimpleNamespace(status=SimpleNamespace(name="REQUESTED"), job_name="build_day", asset_selection=None)
    with dg.DagsterInstance.ephemeral() as sensor.instance:
        monkeypatch.setattr(sensor.instance, "get_backfills", lambda limit: backfills)
        assert sensor.tick() == [WEDNESDAY]
        if during_the_look:
            drop_last_rows(town, WEDNESDAY)
            monkeypatch.setattr(automation, "_look", lambda pipeline: backfills.append(backfill) or look(pipeline))
        else:
            backfills.append(backfill)
            queued = dg.DagsterRun("build_day", tags={"dagster/sensor_name": "rebuild_stale_days"})
            sensor.instance.add_run(queued)
        assert (sensor.tick(), "backfill" in sensor.skip_message) == ([], True)
        assert [run.status.name for run in sensor.instance.get_runs()] == ([] if during_the_look else ["CANCELED"])
        backfill.status.name = "COMPLETED_SUCCESS"
        assert sensor.tick() == [WEDNESDAY]
