"""Short digests of values and of files, by which a change is noticed."""

import hashlib
import json
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path


def fingerprint(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:16]


def files_digest(files: Iterable[Path]) -> str:
    """By content, not path or time, so that a copied or moved project stays fresh."""
    return fingerprint([_digest(file, file.stat().st_size, file.stat().st_ctime_ns) for file in files])


@lru_cache(maxsize=64)
def _digest(file: Path, size: int, changed_ns: int) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
