"""Our runs, and the processes behind them."""

import os
import socket

import dagster as dg
import psutil

OWNER_TAG = "stc/process"
RUNNING = [dg.DagsterRunStatus.STARTING, dg.DagsterRunStatus.STARTED, dg.DagsterRunStatus.CANCELING]
UNFINISHED = [dg.DagsterRunStatus.QUEUED, *RUNNING]


def process_name(pid: int | None = None) -> str:
    """With its start time, since process numbers are reused."""
    process = psutil.Process(pid or os.getpid())
    return f"{socket.gethostname()}:{process.pid}:{process.create_time():.0f}"


def is_dead(owner: str, elsewhere: bool = False) -> bool:
    """`owner` is a `process_name`. A process on another machine cannot be seen; `elsewhere` is the answer for it."""
    host, pid, _ = owner.rsplit(":", 2)
    if host != socket.gethostname():
        return elsewhere
    try:
        return process_name(int(pid)) != owner or psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def fail_dead_runs(instance: dg.DagsterInstance, is_restart: bool = False) -> None:
    """A killed run stays 'started' for ever, and would hold one of the few places in the queue.

    When the server restarts, runs that cannot be seen count as dead: a new container has a new host name.
    """
    for run in instance.get_runs(dg.RunsFilter(statuses=RUNNING)):
        if is_dead(run.tags[OWNER_TAG], elsewhere=is_restart) if OWNER_TAG in run.tags else is_restart:
            instance.report_run_failed(run, "Its process has gone. Stored tables are intact; run the day again.")
