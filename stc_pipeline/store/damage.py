"""Finding a Parquet file that is damaged within, though its footer is whole.

Reading every file through is too slow for each run. But a partition is renamed into its folder after it is written,
so a file that is newer than its folder has been changed since by something else. Only such files are read through.
"""

import os
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq


def is_whole(file: Path) -> bool:
    try:
        with pq.ParquetFile(file, page_checksum_verification=True) as parquet:
            for batch in parquet.iter_batches(use_threads=False):
                batch.validate(full=True)
    except (OSError, ValueError, pa.ArrowException):
        return False
    return True


def is_known_damaged(file: Path) -> bool:
    changed_ns = file.stat().st_mtime_ns
    if changed_ns <= file.parent.stat().st_mtime_ns:
        return False
    if not is_whole(file):
        return True
    with suppress(OSError):  # it was only copied, say, and need not be read through again
        os.utime(file.parent, ns=(changed_ns, changed_ns))
    return False


def note_if_damaged(file: Path) -> bool:
    """Read a file through, since reading it has failed. If it is damaged, `is_known_damaged` says so from now on."""
    if not file.exists() or is_whole(file):
        return False
    with suppress(OSError):
        later_ns = file.parent.stat().st_mtime_ns + 2_000_000_000  # some file systems count in steps of two seconds
        os.utime(file, ns=(later_ns, later_ns))
    return True
