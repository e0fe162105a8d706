"""Give freed memory back to the system, so that one step's peak does not come on top of the last one's."""

import ctypes
import sys

import psutil
import pyarrow as pa

# Memory that is given back must be cleared again when it is next used, which is not worth it for a small process.
MODEST_BYTES = 1_100_000_000


def release_memory() -> None:
    if psutil.Process().memory_info().rss < MODEST_BYTES:
        return
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
