"""Compiled loops, and the threads that run them."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import numpy.typing as npt
from numba.extending import register_jitable

from stc_pipeline.core.kernel_cache import cache_folder

Array = npt.NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
R = TypeVar("R")
# Numba compiles a function anew for each literal and each width of integer passed to it; this makes them one type.
int64 = cast(Callable[[Any], int], np.int64)
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def _compiled(function: F, **options: bool) -> F:
    folder = cache_folder(Path(function.__code__.co_filename))
    # Numba reads the setting when a function is decorated. It is put back, since the process may be someone else's.
    config: Any = numba.config
    theirs, config.CACHE_DIR = config.CACHE_DIR, str(folder or "")
    try:
        return cast(F, numba.njit(cache=folder is not None, nogil=True, **options, **_OPTIONS)(function))
    finally:
        config.CACHE_DIR = theirs


def kernel(function: F) -> F:
    """Compile on first use, cache on disk, and release the GIL so that plain threads run it in parallel."""
    return _compiled(function)


def leaf(function: F) -> F:
    """A kernel that allocates nothing. It counts no references, which would dominate a call made per record."""
    return _compiled(function, _nrt=False)


def inlined(function: F) -> F:
    """A part of a kernel that allocates nothing. It is compiled into its callers; from Python it runs uncompiled.

    That spares each call the copying of its arguments, and the compiler an entry point that unpacks them from Python.
    """
    return cast(F, register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function))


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
