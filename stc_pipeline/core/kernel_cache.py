"""Where compiled kernels are kept.

Numba notices a change to a kernel's own file only, and fails if it can write nowhere. So each module's kernels get a
folder named after all the source that they could be compiled from, in the first place that can be written.
Numba also trusts its files, and a damaged one can crash the process. So each ends with a checksum.
"""

import hashlib
import io
import os
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from shutil import rmtree
from typing import IO, Any

from stc_pipeline.core.folders import private_folders

PACKAGE = Path(__file__).parents[1]
CHECKSUM_BYTES = 4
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


def guard_against_damage(dispatcher: Any) -> None:
    """Remove a kernel's damaged files, so that it is compiled again, and have new ones written with a checksum."""
    files = dispatcher._cache._cache_file
    for file in Path(files._cache_path).glob(files._index_name.removesuffix("nbi") + "*nb[ic]"):
        with suppress(OSError):
            data = file.read_bytes()
            if data[-CHECKSUM_BYTES:] != _checksum(data[:-CHECKSUM_BYTES]):
                file.unlink()
    open_for_write = files._open_for_write

    @contextmanager
    def with_checksum(path: str) -> Iterator[IO[bytes]]:
        yield (content := io.BytesIO())
        with open_for_write(path) as file:
            # The files are pickles, whose reader ignores what follows them.
            file.write(content.getvalue() + _checksum(content.getvalue()))

    files._open_for_write = with_checksum


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data, 1).to_bytes(CHECKSUM_BYTES)  # from 1, so that a file of zeros does not pass
