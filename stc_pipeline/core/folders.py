"""Places outside a project where this user may keep things."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def private_folders() -> Iterator[Path]:
    """In order of preference. One may not exist yet, or be impossible to write."""
    with suppress(RuntimeError):  # a container's user may have no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "stc_pipeline")
    with suppress(OSError):
        own = Path(tempfile.gettempdir(), f"stc_pipeline-{os.getuid()}")
        own.mkdir(mode=0o700, exist_ok=True)
        # What is kept there gets run, so a folder that another user could have filled must not be read.
        if own.lstat().st_uid == os.getuid() and not own.lstat().st_mode & 0o077:
            yield own
