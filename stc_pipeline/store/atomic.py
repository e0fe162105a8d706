"""Replace a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from shutil import rmtree

from filelock import FileLock, Timeout


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A private folder, removed afterwards. Its lock dies with its owner, which is how `sweep` knows an orphan."""
    parent.mkdir(parents=True, exist_ok=True)
    folder = parent / uuid.uuid4().hex
    lock = folder.with_suffix(".lock")
    try:
        with FileLock(lock):
            folder.mkdir()
            yield folder
    finally:
        rmtree(folder, ignore_errors=True)
        lock.unlink(missing_ok=True)


def sweep(parent: Path) -> None:
    """Remove what killed processes left behind."""
    for folder in parent.glob("*/"):
        lock = folder.with_suffix(".lock")
        with suppress(Timeout):
            with FileLock(lock, timeout=0):
                rmtree(folder, ignore_errors=True)
            lock.unlink(missing_ok=True)


@contextmanager
def replacing(target: Path, scratch: Path) -> Iterator[Path]:
    """Yield a path to write; on success it becomes `target`. `scratch` must be on the same file system."""
    with scratch_folder(scratch) as folder:
        draft = folder / target.name
        yield draft
        # Without this a power cut could leave the new name on an empty file.
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.replace(target)
