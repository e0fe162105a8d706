"""Progress of long steps, on stderr: a bar on a terminal, a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import TypeVar

LINE_EVERY_S = 5.0
Part = TypeVar("Part", bound=Sized)
Report = Callable[[int, int], None]
_has_the_terminal = True


def use_lines() -> None:
    """For a process that shares the terminal with others, whose bars would overwrite its own."""
    global _has_the_terminal
    _has_the_terminal = False


@contextmanager
def _bar(label: str) -> Iterator[Report]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as bars:
        task = bars.add_task(label, total=None)
        yield lambda done, total: bars.update(task, completed=done, total=total)


@contextmanager
def progress(label: str) -> Iterator[Report]:
    """Yields a function of (done, total)."""
    if _has_the_terminal and sys.stderr.isatty():
        with _bar(label) as update:
            yield update
        return
    last = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last >= LINE_EVERY_S:
            last = time.monotonic()
            # In one piece, so that the lines of two processes do not mix.
            print(f"{label} {done / max(total, 1):.0%}\n", end="", file=sys.stderr, flush=True)

    yield report


def counted(parts: Iterable[Part], total: int, report: Report) -> Iterator[Part]:
    """Pass `parts` through, reporting their rows."""
    done = 0
    for part in parts:
        yield part
        done += len(part)
        report(min(done, total), total)
