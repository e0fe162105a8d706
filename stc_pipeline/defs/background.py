"""Work that may take longer than a sensor's tick."""

import os
from collections.abc import Callable, Hashable
from concurrent.futures import Future, wait
from threading import Thread
from typing import Any, TypeVar

DAGSTER_TICK_S = 60
# The rest of a tick is for Dagster, and for asking the instance about its runs.
SHARE_OF_TICK = 2 / 3
Result = TypeVar("Result")
_going_on: dict[Hashable, Future[Any]] = {}


def within_tick(key: Hashable, work: Callable[[], Result]) -> Result | None:
    """The result of `work`, or None if the tick must end first. It then goes on, and a later tick gets the result.

    A thread bounds what a deadline between files cannot: one large file, a long listing, or the wait for a lock.
    """
    fresh = Future[Result]()
    future: Future[Result] = _going_on.setdefault(key, fresh)
    if future is fresh:
        # Not an executor's thread, which would keep the code server from stopping.
        Thread(target=_fulfil, args=(future, work), daemon=True).start()
    if not wait([future], _tick_s() * SHARE_OF_TICK).done:
        return None
    _going_on.pop(key, None)
    return future.result()


def _fulfil(future: Future[Result], work: Callable[[], Result]) -> None:
    try:
        future.set_result(work())
    except BaseException as error:  # a panic in Polars is no Exception, and every later tick would wait for it
        future.set_exception(error)


def _tick_s() -> float:
    return float(os.environ.get("DAGSTER_SENSOR_GRPC_TIMEOUT_SECONDS") or DAGSTER_TICK_S)
