"""Progress of long steps, on stderr: a bar on a terminal, a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

LINE_EVERY_S = 5.0
Part = TypeVar("Part", bound=Sized)
Report = Callable[[int, int], None]
_changing_bars = Lock()


@cache
def _bars() -> "Progress":
    """Steps that run side by side share one display."""
    from rich.console import Console
    from rich.progress import Progress

    return Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty())


@contextmanager
def _bar(label: str) -> Iterator[Report]:
    with _changing_bars:
        task = _bars().add_task(label, total=None)
        _bars().start()
    try:
        yield lambda done, total: _bars().update(task, completed=done, total=total)
    finally:
        with _changing_bars:
            _bars().remove_task(task)
            if not _bars().tasks:
                _bars().stop()


@contextmanager
def progress(label: str) -> Iterator[Report]:
    """Yields a function of (done, total)."""
    if sys.stderr.isatty():
        with _bar(label) as update:
            yield update
        return
    last = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last >= LINE_EVERY_S:
            last = time.monotonic()
            # In one piece, so that the lines of two threads do not mix.
            print(f"{label} {done / max(total, 1):.0%}\n", end="", file=sys.stderr, flush=True)

    yield report


def counted(parts: Iterable[Part], total: int, report: Report) -> Iterator[Part]:
    """Pass `parts` through, reporting their rows."""
    done = 0
    for part in parts:
        yield part
        done += len(part)
        report(min(done, total), total)
