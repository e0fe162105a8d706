"""Trace files in object storage, through fsspec. Its back ends take their credentials from the environment."""

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from stc_pipeline.core.errors import InputError

# Without these, an outage holds up a run or a sensor for many minutes.
_OPTIONS: dict[str, dict[str, Any]] = {
    "s3": {"config_kwargs": {"connect_timeout": 10, "retries": {"total_max_attempts": 2}}}
}
_VERSION_KEYS = (
    "ETag",
    "etag",
    "generation",
    "md5Hash",
    "mtime",
    "LastModified",
    "last_modified",
    "updated",
    "created",
)


class Unreachable(InputError):
    """The store did not answer, or refused. That says nothing of what it holds."""


def is_url(entry: str) -> bool:
    return bool(re.match(r"[A-Za-z][\w+.-]+://", entry))


def list_objects(entry: str) -> list[tuple[str, int, str]]:
    """The URL, size and version of the object, of those under the prefix, or of those that fit the glob."""
    with _talking_to(entry) as (store, path):
        base = (
            path[: min(path.find(sign) for sign in "*?[" if sign in path)].rpartition("/")[0]
            if glob.has_magic(path)
            else path
        )
        # Searches swallow some errors, and a refusal would so pass for an empty folder. This does not.
        try:
            store.ls(base, detail=False)
        except FileNotFoundError:
            store.ls(base.lstrip("/").partition("/")[0] if base[:1] != "/" else "/", detail=False)
        store.invalidate_cache()
        found = store.glob(path, detail=True) if base != path else store.find(path, detail=True)
        for folder in [name for name, about in found.items() if about["type"] == "directory" and "**" not in path]:
            found |= store.find(folder, detail=True)
    scheme = entry.partition("://")[0]
    return [
        (f"{scheme}://{name}", about["size"], repr([about["size"], *(str(about.get(key)) for key in _VERSION_KEYS)]))
        for name, about in found.items()
        if about["type"] == "file" and not name.endswith("/")
    ]


@contextmanager
def fetched(url: str, scratch: Path | None) -> Iterator[Path]:
    """A copy that lasts as long as the block."""
    with TemporaryDirectory(dir=scratch, suffix=".tmp") as folder:
        with _talking_to(url) as (store, path):
            store.get_file(path, str(Path(folder) / "object"))
        yield Path(folder) / "object"


@contextmanager
def _talking_to(url: str) -> Iterator[tuple[Any, str]]:
    scheme = url.partition("://")[0]
    try:
        import fsspec

        store, path = fsspec.core.url_to_fs(url, **_OPTIONS.get(scheme, {}))
    except (ImportError, ValueError):
        fix = "Install stc-pipeline[s3]" if scheme == "s3" else "Install fsspec and its package for that kind of store"
        raise InputError(url, f"nothing installed here reads {scheme}://", fix) from None
    try:
        store.invalidate_cache()
        yield store, path.rstrip("/")
    except Exception as error:  # each back end has errors of its own
        # Their text is left out, since a server's refusal may quote the key or the signed request.
        store.clear_instance_cache()
        if isinstance(error, PermissionError) or "Credential" in type(error).__name__:
            cause, fix = "the store refused access", "Check the credentials in the environment"
        elif isinstance(error, FileNotFoundError):
            cause, fix = "the store has no such bucket or object", "Check traces.paths"
        else:
            cause, fix = (
                f"the store cannot be reached ({type(error).__name__})",
                "Check its address, or try again later",
            )
        raise Unreachable(url, cause, f"{fix}; no table was changed") from None
