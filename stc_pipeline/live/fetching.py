"""Ask a feed for its reply, within limits of time and size, and without ever repeating its keys."""

import os
import time
import zlib
from concurrent.futures import Future
from contextlib import suppress
from email.message import Message
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from threading import Thread
from typing import Any, NamedTuple
from urllib.error import HTTPError
from urllib.parse import quote, urlsplit
from urllib.request import HTTPRedirectHandler, Request, build_opener

from stc_pipeline.config.live import FROM_ENVIRONMENT, Feed, LiveSettings
from stc_pipeline.core.errors import StcError

NOT_MODIFIED = 304
# Blanking a shorter value, such as a version number that is kept in the environment, would damage the records.
SHORTEST_KEY = 6


class Refused(Exception):
    """A failed request. Its message is always our own, because a library's or a server's might quote a key."""

    def __init__(self, cause: str, retry_after_s: float = 0, needs_key: bool = False) -> None:
        super().__init__(cause)
        self.retry_after_s, self.needs_key = retry_after_s, needs_key


class Reply(NamedTuple):
    body: bytes
    conditions: dict[str, str]
    """Headers that ask for the next reply only if it differs."""


def keys_of(feed: Feed) -> dict[str, str]:
    names = [*FROM_ENVIRONMENT.findall(feed.url), *feed.headers_from_env.values()]
    if not all(os.environ.get(name, "").strip() for name in names):
        # A key that was written in place of its variable's name must not be printed.
        missing = [name for name in names if not os.environ.get(name, "").strip()]
        shown = [name if name.replace("_", "").isalpha() and name.isupper() else "its variable" for name in missing]
        raise StcError(f"feed {feed.label} takes a key from the environment. Set {', '.join(shown)} there.")
    return {name: os.environ[name].strip() for name in names}


class _SameServer(HTTPRedirectHandler):
    """A request with keys follows a redirect only on the same server, or from its plain port to its secure one."""

    def redirect_request(self, req: Request, fp: Any, code: int, msg: str, headers: Any, newurl: str) -> Request | None:
        old, new = urlsplit(req.full_url), urlsplit(newurl)
        if new[:2] != old[:2] and (new.scheme, new.netloc, old.port) != ("https", old.netloc, None):
            raise Refused("it redirects to another server, to which its keys are not sent. Give that address instead")
        return super().redirect_request(req, fp, code, msg, headers, newurl)


def fetch(feed: Feed, limits: LiveSettings, conditions: dict[str, str]) -> Reply | None:
    """Fetch the reply, or None if it has not changed.

    The request runs in a thread, because a socket's time limit would not stop a reply that trickles in.
    """
    keys, result = keys_of(feed), Future[Reply | None]()

    def work() -> None:
        try:
            result.set_result(_fetch(feed, keys, limits, conditions))
        except Refused as refusal:
            result.set_exception(refusal)
        except (OSError, HTTPException, ValueError, zlib.error) as error:
            kind = type(getattr(error, "reason", error)).__name__
            result.set_exception(Refused(f"it could not be fetched ({kind})"))

    Thread(target=work, daemon=True).start()
    try:
        return result.result(limits.timeout_s)
    except TimeoutError:
        raise Refused(f"it did not answer within live.timeout_s, {limits.timeout_s:g} s") from None


def _fetch(feed: Feed, keys: dict[str, str], limits: LiveSettings, conditions: dict[str, str]) -> Reply | None:
    url = FROM_ENVIRONMENT.sub(lambda found: quote(keys[found[1]], safe=""), feed.url)
    headers = {"User-Agent": "stc-pipeline", "Accept-Encoding": "gzip", **conditions}
    request = Request(url, headers=headers | {header: keys[name] for header, name in feed.headers_from_env.items()})
    deadline = time.monotonic() + limits.timeout_s
    opener = build_opener(_SameServer) if keys else build_opener()
    try:
        with opener.open(request, timeout=limits.timeout_s) as response:
            body, given = _body(response, int(limits.max_reply_mb * 1e6), deadline), response.headers
    except HTTPError as error:
        with error:
            if error.code == NOT_MODIFIED:
                return None
            needs_key = error.code in (401, 403)
            cause = f"it answered with status {error.code}" + (". Check its key" if needs_key else "")
            raise Refused(cause, _retry_after_s(error.headers), needs_key) from None
    # Some servers repeat the request, keys and all. Blanks of the same length keep a binary reply readable.
    secrets = {form for key in keys.values() for form in (key, key.split()[-1], quote(key, safe=""))}
    for secret in (secret.encode() for secret in sorted(secrets, key=len, reverse=True) if len(secret) >= SHORTEST_KEY):
        body = body.replace(secret, b"*" * len(secret))
    found = {"If-None-Match": given.get("ETag"), "If-Modified-Since": given.get("Last-Modified")}
    return Reply(body, {name: text for name, text in found.items() if text and not any(s in text for s in secrets)})


def _body(response: Any, most: int, deadline: float) -> bytes:
    body, is_packed = bytearray(), response.headers.get("Content-Encoding", "").lower() == "gzip"
    unpacker = zlib.decompressobj(zlib.MAX_WBITS + 16)
    while part := response.read1(1 << 16):
        body += unpacker.decompress(part, most + 1 - len(body)) if is_packed else part
        if len(body) > most:
            raise Refused("its reply is larger than live.max_reply_mb")
        if time.monotonic() > deadline:
            raise TimeoutError
    if response.length or (is_packed and not unpacker.eof):
        raise Refused("its reply was cut short")
    return bytes(body)


def _retry_after_s(headers: Message) -> float:
    """The header gives seconds, or a date."""
    text = headers.get("Retry-After", "").strip()
    with suppress(ValueError, OverflowError):
        return float(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
    return 0
