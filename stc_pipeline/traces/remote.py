"""Trace files in object storage or on a server, through fsspec. Credentials come from the environment."""

import errno
import ftplib
import glob
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from itertools import accumulate, takewhile
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import unquote, urlsplit

from stc_pipeline.core.errors import InputError

SILENCE_S = 10  # a request is given up when nothing has come for so long
_S3, _WEB = ("s3", "s3a"), ("http", "https")
# These have no real folders, and list all that is under a prefix at once.
_BUCKETS = (*_S3, "gs", "gcs", "az", "abfs", "abfss")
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
_SERVER_VERSION_KEYS = ("Last-Modified", "modify")
Details = dict[str, Any]


class Unreachable(InputError):
    """The store did not answer, or refused. That says nothing of what it holds."""


class NotFetched(InputError):
    """The store answers, but did not give this one object. It may do so later."""


def is_url(entry: str) -> bool:
    return bool(re.match(r"[A-Za-z][\w+.-]+://", entry))


def list_objects(entry: str, enters: Callable[[str], bool] = lambda folder: True) -> list[tuple[str, int, str]]:
    """The URL, size and version of the object, of those under the prefix, or of those that fit the glob.

    A folder is passed over unless `enters` accepts its name. One that cannot be listed is an error, never empty.
    """
    start = re.split(r"[*?[]", entry)[0]
    base, _, stem = start.rpartition("/") if glob.has_magic(entry) else (entry.rstrip("/"), "", "")
    scheme, pattern, found = entry.partition("://")[0], entry.removeprefix(base).strip("/") or "**", []
    if not is_url(base):
        raise InputError(entry, "a bucket or server cannot be named by a pattern", "List each in traces.paths")
    with talking_to(base) as (store, path):
        from fsspec.utils import glob_translate

        def steps(name: str) -> list[str]:
            return name.removeprefix(path).split("/")[1:]

        def may_hold_some(folder: str) -> bool:
            leading = takewhile(lambda part: part != "**", pattern.split("/"))
            return all(map(enters, steps(folder))) and all(map(fnmatchcase, steps(folder), leading))

        if scheme in _BUCKETS:
            files = _in_bucket(store, path, stem if scheme in _S3 else "")
        elif base == entry and _is_file(about := _details(store, path, base), base):
            files = iter([(path, {"size": 0} | about)])
        else:
            files = _in_folder(store, path, may_hold_some)
        fits = re.compile(glob_translate(pattern)).match
        for name, about in files:
            # A pattern that fits a folder takes all that is in it.
            is_match = any(map(fits, accumulate(steps(name), "{}/{}".format)))
            if name == path or (is_match and may_hold_some(name.rpartition("/")[0])):
                url = "/".join([base, *steps(name)])
                known = _details(store, name, url) if about["size"] is None else about
                found.append((url, known.get("size") or 0, _version(known)))
    return found


def _in_bucket(store: Any, path: str, stem: str) -> Iterator[tuple[str, Details]]:
    # fsspec's search swallows some errors, so a refusal would look like an empty folder. The call below raises them.
    try:
        store.ls(path, detail=False)
    except FileNotFoundError:
        store.ls(path.partition("/")[0], detail=False)
    store.invalidate_cache()
    for name, about in store.find(path, detail=True, **({"prefix": stem} if stem else {})).items():
        if about["type"] == "file" and not name.endswith("/"):
            yield name, about


def _in_folder(store: Any, path: str, enters: Callable[[str], bool]) -> Iterator[tuple[str, Details]]:
    """List a folder. fsspec's own walk treats a folder that fails as empty, so its files would count as deleted."""
    listed = store.ls(f"{path}/", detail=True)
    if store.protocol == "ftp" and (path or "/") not in store.dircache:  # it hides a refusal, but does not cache one
        raise PermissionError(path)
    for about in listed:
        name = about["name"].removeprefix(f"{path}/").removeprefix("./").rstrip("/")
        if "http" in store.protocol:
            # An index page also links to its parent, and to itself in other orders.
            if re.search(r"[?#]|^mailto:|^https?:|(^|/)\.{0,2}(/|$)", name):
                continue
            name = name if re.search("%(2[35F]|3F)", name, re.IGNORECASE) else unquote(name)
        if about["type"] != "directory":
            yield f"{path}/{name}", about
        elif enters(f"{path}/{name}"):
            yield from _in_folder(store, f"{path}/{name}", enters)


def _details(store: Any, path: str, url: str) -> Details:
    """An object's details, or none if the server refuses them. Fetching the file then shows what is wrong."""
    try:
        return dict(store.info(path))
    except Exception as error:
        if not hasattr(error.__cause__, "status"):
            _require_answer(url)
        return {}


def _is_file(about: Details, url: str) -> bool:
    """A web server calls everything a file, and may send a page of its own in place of one."""
    if not about or about.get("mimetype") == "text/html":
        return bool(Path(urlsplit(url).path).suffix) and not about.get("url", "").endswith("/")
    return bool(about["type"] != "directory")


def _version(about: Details) -> str:
    """Without a sign of its version, an object is fetched every time."""
    if not about.keys() & {*_VERSION_KEYS, *_SERVER_VERSION_KEYS}:
        return uuid.uuid4().hex
    keys = [*_VERSION_KEYS, *(key for key in _SERVER_VERSION_KEYS if key in about)]
    return repr([about["size"], *(str(about.get(key)) for key in keys)])


@contextmanager
def fetched(url: str, scratch: Path | None) -> Iterator[Path]:
    """A copy that lasts as long as the block."""
    with TemporaryDirectory(dir=scratch, suffix=".tmp") as folder:
        copy = Path(folder) / "object"
        with talking_to(url) as (store, path):
            try:
                _download(store, path, copy)
            except Exception as error:
                if _is_ours(error):
                    raise
                if not (refusal := _refusal(error)):
                    _require_answer(url)
                cause, fix = refusal or (f"it could not be fetched ({type(error).__name__})", "Check the object")
                raise NotFetched(url, cause, f"{fix}, or list it in traces.exclude. Each run tries it again") from None
        yield copy


def _download(store: Any, path: str, copy: Path) -> None:
    if store.protocol == "ftp":  # its `get_file` lists the whole folder for each file
        with copy.open("wb") as out:
            store.ftp.retrbinary(f"RETR {path}", out.write)
    else:
        store.get_file(path, str(copy))


def _require_answer(url: str) -> None:
    """Tell one bad object from an outage, in which waiting for each object in turn would take hours."""
    with talking_to(url.rpartition("/")[0] if urlsplit(url).path else url) as (store, folder):
        try:
            store.ls(f"{folder}/")
        except Exception as error:
            if not _refusal(error):
                raise


def _refusal(error: Exception) -> tuple[str, str] | None:
    """The cause and the fix, if the store said no. Its own text is left out: it may quote the key or the request."""
    if "InvalidObjectState" in str(error.__cause__):
        return "the object is archived", "Restore it"
    is_denied = getattr(error, "status", None) in (401, 403) or "Credential" in type(error).__name__
    if is_denied or isinstance(error, PermissionError | ftplib.error_perm):
        return "the store refused access", "Check the credentials in the environment"
    if isinstance(error, FileNotFoundError):
        return "the store has no such bucket, folder or object", "Check the address"
    return None


def _is_ours(error: Exception) -> bool:
    """Whether the error already has our own explanation, or comes from this machine's disk."""
    return isinstance(error, InputError) or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)


@contextmanager
def talking_to(url: str) -> Iterator[tuple[Any, str]]:
    store = None
    try:
        store, path = _connect(url)
        store.invalidate_cache()
        yield store, path.rstrip("/")
    except Exception as error:  # each back end has errors of its own
        if _is_ours(error):
            raise
        if store:
            store.clear_instance_cache()
        outage = f"the store cannot be reached ({type(error).__name__})", "Check its address, or try again later"
        cause, fix = _refusal(error) or outage
        raise Unreachable(url, cause, f"{fix}; no table was changed") from None


def _connect(url: str) -> tuple[Any, str]:
    """Connect with short time-outs. With the libraries' defaults, an outage holds up a run for many minutes."""
    scheme, options = url.partition("://")[0], dict[str, Any]()
    try:
        import fsspec

        fsspec.get_filesystem_class(scheme)
    except (ImportError, ValueError):
        is_in_extra = scheme in (*_S3, *_WEB, "ftp")
        fix = "Install stc-pipeline[s3]" if is_in_extra else "Install fsspec and its package for that kind of store"
        raise InputError(url, f"nothing installed here reads {scheme}://", fix) from None
    if scheme in _S3:
        limits = {"connect_timeout": SILENCE_S, "read_timeout": SILENCE_S, "retries": {"total_max_attempts": 2}}
        options = {"config_kwargs": limits}
    elif scheme in _WEB:
        from aiohttp import ClientTimeout

        options = {"timeout": ClientTimeout(total=None, sock_connect=SILENCE_S, sock_read=SILENCE_S)}
        # Proxies come from the environment. The readers unpack what comes packed.
        options["client_kwargs"] = {"trust_env": True, "headers": {"Accept-Encoding": "identity"}}
    elif scheme == "ftp":
        options = {"timeout": SILENCE_S}
    store, path = fsspec.core.url_to_fs(url, **options)
    if scheme in _S3:
        store.retries = 1  # s3fs would make botocore's attempts five times over
    return store, path
