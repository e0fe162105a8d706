"""Compiled loops, and the threads that run them."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import update_wrapper
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar, cast

import numpy as np
import numpy.typing as npt

from stc_pipeline.core.kernel_cache import cache_folder, guard_against_damage

Array = npt.NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
R = TypeVar("R")
# Numba compiles a function anew for each literal and each width of integer passed to it; this makes them one type.
int64 = cast(Callable[[Any], int], np.int64)
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_loading = Lock()
# The `inlined` functions that Numba has not been told of yet.
_unregistered: list[Callable[..., Any]] = []


class _Kernel:
    """Stands in for Numba's dispatcher, so that only a command that calls a kernel waits for Numba to load."""

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        update_wrapper(self, function)
        self.py_func, self._options, self._dispatcher = function, options, None

    @property
    def dispatcher(self) -> Any:
        if self._dispatcher is None:
            with _loading:
                self._dispatcher = self._dispatcher or _dispatcher_of(self.py_func, self._options)
        return self._dispatcher

    @property
    def _numba_type_(self) -> Any:
        """Numba asks for this when one kernel calls another."""
        return self.dispatcher._numba_type_

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.dispatcher(*arguments, **named)


def _dispatcher_of(function: Callable[..., Any], options: dict[str, bool]) -> Any:
    import numba
    from numba.extending import register_jitable

    while _unregistered:
        register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(_unregistered.pop())
    folder = cache_folder(Path(function.__code__.co_filename))
    # Numba reads the setting when a function is decorated. It is put back, since the process may be someone else's.
    config: Any = numba.config
    theirs, config.CACHE_DIR = config.CACHE_DIR, str(folder or "")
    try:
        dispatcher = numba.njit(cache=folder is not None, nogil=True, **options, **_OPTIONS)(function)
    finally:
        config.CACHE_DIR = theirs
    if folder and not config.DISABLE_JIT:
        guard_against_damage(dispatcher)
    return dispatcher


def kernel(function: F) -> F:
    """Compile on first use, cache on disk, and release the GIL so that plain threads run it in parallel."""
    return cast(F, _Kernel(function))


def non_allocating_kernel(function: F) -> F:
    """A kernel that allocates nothing. It counts no references, which would dominate a call made per record."""
    return cast(F, _Kernel(function, _nrt=False))


def inlined(function: F) -> F:
    """A part of a kernel that allocates nothing. It is compiled into its callers; from Python it runs uncompiled.

    That spares each call the copying of its arguments, and the compiler an entry point that unpacks them from Python.
    """
    _unregistered.append(function)
    return function


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def ordered_map(function: Callable[[T], R], items: Iterable[T], threads: int = 0) -> Iterator[R]:
    """`map` on threads (0: one a core). It reads only just ahead, so memory stays bounded."""
    threads = threads or available_cores()
    if threads == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[R]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def read_ahead(items: Iterable[T], threads: int = 0) -> Iterator[T]:
    """Makes each item on another thread, while the one before it is being used."""
    if (threads or available_cores()) == 1:
        yield from items
        return
    singles = ([item] for item in items)
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, singles, None)
        while single := coming.result():
            coming = pool.submit(next, singles, None)
            yield single.pop()
