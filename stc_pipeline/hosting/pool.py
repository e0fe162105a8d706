"""The worker processes of `stc run`. They last as long as the command, so each loads Dagster and the network once.

The command itself only waits for them. So Ctrl-C always finds it listening, and it kills them: the store is safe
against that at any moment.
"""

import os
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path

import psutil

from stc_pipeline.core.compiled import available_cores
from stc_pipeline.core.errors import StcError
from stc_pipeline.project import Project

RUN_MEMORY_BYTES = 4 * 2**30
CONTAINER_MEMORY = Path("/sys/fs/cgroup/memory.max")
# Without a time limit, a Ctrl-C that reaches a thread of Polars would not wake the command.
WAKE_EVERY_S = 0.2
WORKER = """
import gc, sys
gc.set_threshold(50_000)  # Dagster and Numba load millions of lasting objects
from multiprocessing.connection import Connection
from stc_pipeline.hosting.worker import serve
serve(Connection(int(sys.argv[1])))
"""


@dataclass(frozen=True)
class Setup:
    root: Path
    days: list[str]
    n_workers: int


@dataclass(frozen=True)
class RunRequest:
    label: str
    tables: list[str]
    day: date | None = None
    first_day: date | None = None
    """Of the command's days, from which on the run may build the history that it lacks."""
    threads: int = 0
    from_files: bool = False


@dataclass(frozen=True)
class RunReport:
    label: str
    seconds: dict[str, float] = field(default_factory=dict)
    """By step built."""
    warnings: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    elapsed_s: float = 0
    recorded: list[str] = field(default_factory=list)
    """The steps whose materialisations and checks Dagster has."""


def concurrent_runs(project: Project) -> int:
    memory = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        memory = min(memory, int(CONTAINER_MEMORY.read_text()))
    by_machine = min(available_cores(), memory // RUN_MEMORY_BYTES)
    return project.settings.execution.concurrent_runs or max(int(by_machine), 1)


class Pool:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._processes: dict[Connection, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        for connection in list(self._processes):
            self._stop(connection)

    def run(self, requests: list[RunRequest]) -> Iterator[RunReport]:
        """Side by side. The reports come in the order of the requests."""
        waiting = deque(enumerate(requests))
        busy: dict[Connection, int] = {}
        reports: dict[int, RunReport] = {}
        for number in range(len(requests)):
            while number not in reports:
                while len(self._processes) < self._setup.n_workers:
                    self._start()
                for connection in self._processes:
                    if waiting and connection not in busy:
                        busy[connection], request = waiting.popleft()
                        with suppress(OSError):  # it has died, which reading from it will show
                            connection.send(request)
                for ready in wait(list(busy), WAKE_EVERY_S):
                    assert isinstance(ready, Connection)
                    done = busy.pop(ready)
                    reports[done] = self._receive(ready, requests[done])
            yield reports.pop(number)

    def _start(self) -> None:
        ours, theirs = Pipe()
        command = [sys.executable, "-P", "-c", WORKER, str(theirs.fileno())]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        # The worker inherits the mask, so a terminal's Ctrl-C reaches the command alone.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            process = subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[theirs.fileno()], env=environment)
            self._processes[ours] = process
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        ours.send(self._setup)
        theirs.close()

    def _receive(self, connection: Connection, request: RunRequest) -> RunReport:
        try:
            answer: RunReport | StcError = connection.recv()
        except (EOFError, OSError):
            self._stop(connection)
            cause = "its process died. If memory ran out, lower execution.concurrent_runs."
            return RunReport(request.label, errors=[cause])
        if isinstance(answer, StcError):
            raise answer
        return answer

    def _stop(self, connection: Connection) -> None:
        with connection, self._processes.pop(connection) as process:
            process.kill()
