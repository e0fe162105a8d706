"""Where compiled kernels are kept.

Numba notices a change to a kernel's own file only, and fails if it can write nowhere. So each module's kernels get a
folder named after all the source that they could be compiled from, in the first place that can be written.
"""

import hashlib
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from shutil import rmtree

from stc_pipeline.core.folders import private_folders

PACKAGE = Path(__file__).parents[1]
IMPORT = re.compile(r"^from stc_pipeline\.?([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _imports(file: Path) -> frozenset[Path]:
    found = set()
    for module, names in IMPORT.findall(file.read_text(encoding="utf-8")):
        place = PACKAGE.joinpath(*module.split("."))
        found |= {place.with_suffix(".py"), *(place / f"{name}.py" for name in re.findall(r"\w+", names))}
    return frozenset(filter(Path.is_file, found))


def source_digest(file: Path) -> str:
    """Of a module and of every module of ours that it imports, however indirectly."""
    files, waiting = set(), {file}
    while waiting:
        files |= waiting
        waiting = {other for one in waiting for other in _imports(one)} - files
    return hashlib.sha256(b"".join(one.read_bytes() for one in sorted(files))).hexdigest()[:16]


def _places() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "stc_pipeline")
    yield PACKAGE / "__pycache__" / "kernels"
    yield from private_folders()


@cache
def cache_folder(file: Path) -> Path | None:
    """None if nothing can be written; the kernels are then compiled in each process."""
    install = hashlib.sha256(os.fsencode(file)).hexdigest()[:8]
    for place in _places():
        with suppress(OSError):
            folder = place / f"{file.stem}-{install}" / source_digest(file)
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            for old in set(folder.parent.iterdir()) - {folder}:
                rmtree(old, ignore_errors=True)
            return folder
    return None
