"""Time and memory of a command, and the tables that the benchmarks print."""

import os
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

# ru_maxrss is in bytes on macOS and in KiB on Linux.
MAXRSS_PER_GB = 1e9 if sys.platform == "darwin" else 1e9 / 1024
SAMPLE_EVERY_S = 0.25


@dataclass(frozen=True)
class Usage:
    wall_s: float
    cpu_s: float
    peak_gb: float
    output: str = ""

    def __add__(self, other: "Usage") -> "Usage":
        """One command after the other."""
        peak_gb = max(self.peak_gb, other.peak_gb)
        return Usage(self.wall_s + other.wall_s, self.cpu_s + other.cpu_s, peak_gb, self.output + other.output)

    def columns(self) -> dict[str, float]:
        return {"wall s": self.wall_s, "CPU s": self.cpu_s, "peak GB": self.peak_gb}


@dataclass
class Clock:
    """Adds up the time of this process inside `with clock.running()`."""

    wall_s: float = 0.0
    cpu_s: float = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        wall, cpu = time.perf_counter(), time.process_time()
        yield
        self.wall_s += time.perf_counter() - wall
        self.cpu_s += time.process_time() - cpu


def run(*command: object, **environment: str) -> Usage:
    """The memory is that of the command's largest process or of all its processes together, whichever is more.

    A child's peak memory starts from its parent's, so callers keep heavy imports and data out of this process.
    """
    words = [str(word) for word in command]
    started, together_gb = time.perf_counter(), 0.0
    with (
        subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=os.environ | environment) as child,
        ThreadPoolExecutor(1) as reader,
    ):
        output = reader.submit(child.stdout.read)
        while not wait([output], SAMPLE_EVERY_S).done:
            together_gb = max(together_gb, memory_of_tree_gb(child.pid))
        _, status, used = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        sys.exit(f"failed: {' '.join(words)}")
    peak_gb = max(used.ru_maxrss / MAXRSS_PER_GB, together_gb)
    return Usage(time.perf_counter() - started, used.ru_utime + used.ru_stime, peak_gb, output.result())


def memory_of_tree_gb(pid: int) -> float:
    """Libraries that the processes share are counted in each."""
    with suppress(psutil.Error):
        top = psutil.Process(pid)
        return sum(process.memory_info().rss for process in (top, *top.children(recursive=True))) / 1e9
    return 0.0


def stc(*arguments: object, **environment: str) -> Usage:
    return run(Path(sys.executable).with_name("stc"), *arguments, **environment)


def script(module: str, *arguments: object, **environment: str) -> Usage:
    return run(sys.executable, "-m", f"benchmarks.{module}", *arguments, **environment)


def print_table(rows: Iterable[dict[str, object]], decimals: int = 2) -> None:
    """As Markdown, a row as soon as it is known."""
    for number, row in enumerate(rows):
        if not number:
            print("\n| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        print("| " + " | ".join(_text(value, decimals) for value in row.values()) + " |", flush=True)


def _text(value: object, decimals: int) -> str:
    if isinstance(value, float):
        return f"{value:,.{decimals}f}"
    return f"{value:,}" if isinstance(value, int) else str(value)
