"""Progress of long steps, on stderr: a bar on a terminal, a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress

LINE_EVERY_S = 5.0
Part = TypeVar("Part", bound=Sized)
Report = Callable[[int, int], None]


@contextmanager
def progress(label: str) -> Iterator[Report]:
    """Yields a function of (done, total)."""
    if sys.stderr.isatty():
        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    last = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last >= LINE_EVERY_S:
            last = time.monotonic()
            print(f"{label} {done / max(total, 1):.0%}", file=sys.stderr, flush=True)

    yield report


def counted(parts: Iterable[Part], total: int, report: Report) -> Iterator[Part]:
    """Pass `parts` through, reporting their rows."""
    done = 0
    for part in parts:
        yield part
        done += len(part)
        report(min(done, total), total)
