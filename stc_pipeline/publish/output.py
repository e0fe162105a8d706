"""Write a file that the user named, whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stc_pipeline.errors import InputError
from stc_pipeline.store.atomic import replacing


@contextmanager
def output_file(file: Path) -> Iterator[Path]:
    target = file.expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(file, "it is a folder or a device", "Give --out the name of a file")
    try:
        with replacing(target, target.parent) as draft:
            yield draft
    except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
        raise InputError(file, f"it cannot be written ({error.strerror})", "Give --out another place") from None
