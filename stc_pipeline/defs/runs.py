"""Our runs, and the processes behind them."""

import os
import socket
from pathlib import Path
from typing import Any

import dagster as dg
import psutil

from stc_pipeline.defs.location import JOB, POOL, SENSOR, Location

OWNER_TAG = "stc/process"
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
# Of /proc/PID/stat, counting from the one after the program's name.
START_FIELD = 19
RUNNING = [dg.DagsterRunStatus.STARTING, dg.DagsterRunStatus.STARTED, dg.DagsterRunStatus.CANCELING]
WAITING = [dg.DagsterRunStatus.NOT_STARTED, dg.DagsterRunStatus.QUEUED]
UNFINISHED = [dg.DagsterRunStatus.QUEUED, *RUNNING]


def process_name(pid: int | None = None) -> str:
    """With when it started, since process numbers are reused."""
    process = psutil.Process(pid or os.getpid())
    return f"{socket.gethostname()}:{process.pid}:{_start_of(process)}"


def _start_of(process: psutil.Process) -> str:
    """Linux gives a start time by the present clock, so it moves when that is set. Ticks since the boot do not."""
    try:
        fields = Path(f"/proc/{process.pid}/stat").read_bytes().rpartition(b")")[2].split()
        return f"{BOOT_ID.read_text()[:8]}+{int(fields[START_FIELD])}"
    except OSError:
        return f"{process.create_time():.0f}"


def is_dead(owner: str, elsewhere: bool = False) -> bool:
    """`owner` is a `process_name`. A process on another machine cannot be seen; `elsewhere` is the answer for it."""
    host, pid, _ = owner.rsplit(":", 2)
    if host != socket.gethostname():
        return elsewhere
    try:
        return process_name(int(pid)) != owner or psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def fail_dead_runs(instance: dg.DagsterInstance, is_restart: bool = False, job_name: str | None = None) -> None:
    """A killed run stays 'started' for ever, and would hold one of the few places in the queue.

    When the server restarts, runs that cannot be seen count as dead: a new container has a new host name. Otherwise
    only runs that we have marked with their process are touched.
    """
    for run in instance.get_runs(dg.RunsFilter(statuses=RUNNING, job_name=job_name)):
        if is_dead(run.tags[OWNER_TAG], elsewhere=is_restart) if OWNER_TAG in run.tags else is_restart:
            instance.report_run_failed(run, "Its process has gone. Stored tables are intact; run the day again.")


def free_slots(instance: dg.DagsterInstance) -> None:
    """A run that was killed keeps its slots in our pool, unless the host has told Dagster to free them."""
    storage = instance.event_log_storage
    if storage.supports_global_concurrency_limits:
        for step in storage.get_concurrency_info(POOL).pending_steps:
            if (run := instance.get_run_by_id(step.run_id)) and run.is_finished:
                storage.free_concurrency_slot_for_step(step.run_id, step.step_key)


def _builds(work: Any, location: Location, tables: list[str]) -> bool:
    """Whether a run or a backfill has any of the project's tables. The host's other work does not count."""
    keys = set(map(location.key, tables))
    return work.job_name == location.name(JOB) or not keys.isdisjoint(work.asset_selection or ())


def give_way_to_backfills(instance: dg.DagsterInstance, location: Location, tables: list[str]) -> bool:
    """Whether a backfill is building the tables. If so, the sensor's runs that have not begun are cancelled."""
    backfills = (backfill for backfill in instance.get_backfills(limit=50) if backfill.status.name == "REQUESTED")
    if not any(_builds(backfill, location, tables) for backfill in backfills):
        return False
    asked = dg.RunsFilter(statuses=WAITING, tags={"dagster/sensor_name": location.name(SENSOR)})
    for run in instance.get_runs(asked):
        instance.report_run_canceled(run, "A backfill has begun. The sensor asks again if the day is stale after it.")
    return True


def is_busy(instance: dg.DagsterInstance, location: Location, tables: list[str]) -> bool:
    return any(_builds(run, location, tables) for run in instance.get_runs(dg.RunsFilter(statuses=UNFINISHED)))
