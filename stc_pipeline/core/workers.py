"""Share a step's work with the other workers of a Dask cluster, through files that they all see.

The step's own process works too, and waits only for an item that a live process is on. So nothing is lost when a helper
dies, and nothing hangs when every other worker is busy.
"""

import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock, Timeout

from stc_pipeline.core.compiled import ordered_map

T = TypeVar("T")
R = TypeVar("R")


def shared_map(function: Callable[[T], R], items: Iterable[T], scratch: Path, threads: int = 0) -> Iterator[R]:
    """`ordered_map`. On a Dask worker, `function`, the items and the results must pickle."""
    client, others = _other_workers()
    if not others:
        yield from ordered_map(function, items, threads)
        return
    count = 0
    for count, item in enumerate(items, 1):
        _save(scratch / f"{count - 1}.item", item)
    _save(scratch / "function", function)
    helpers = [
        client.submit(_help, scratch, count, threads, workers=[other], pure=False) for other in others[: count - 1]
    ]
    try:
        list(ordered_map(lambda number: _do(function, scratch, number, 0), range(count), threads))
        for number in range(count):
            _do(function, scratch, number, -1)
            yield _load(scratch / f"{number}.result")
    finally:
        client.cancel(helpers)


def _other_workers() -> tuple[Any, list[str]]:
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # this is no worker
            address, client = distributed.get_worker().address, distributed.get_client()
            return client, sorted(set(client.nthreads()) - {address})
    return None, []


def _help(scratch: Path, count: int, threads: int) -> None:
    with suppress(FileNotFoundError):  # the step has ended
        function = _load(scratch / "function")
        list(ordered_map(lambda number: _do(function, scratch, number, 0), reversed(range(count)), threads))


def _do(function: Callable[[Any], Any], scratch: Path, number: int, patience_s: float) -> None:
    with suppress(Timeout), FileLock(scratch / f"{number}.lock", patience_s):
        if not (result := scratch / f"{number}.result").exists():
            _save(result, function(_load(scratch / f"{number}.item")))


def _save(file: Path, value: object) -> None:
    with file.with_suffix(".draft").open("wb") as out:
        pickle.dump(value, out, pickle.HIGHEST_PROTOCOL)
    file.with_suffix(".draft").rename(file)


def _load(file: Path) -> Any:
    with file.open("rb") as stream:
        return pickle.load(stream)
