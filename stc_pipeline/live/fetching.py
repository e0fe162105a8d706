"""Ask a feed for every page of its reply, within limits of time and size, and without ever repeating its keys."""

import time
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread
from urllib.parse import urljoin, urlsplit

import requests
from urllib3.exceptions import ProtocolError

from stc_pipeline.config.live import Feed, LiveSettings
from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.live.keys import keyed_request, keys_of, without_keys
from stc_pipeline.live.pages import next_url, says_there_is_more
from stc_pipeline.traces.formats.streams import members

MOST_REQUESTS, PART_BYTES = 1000, 1 << 16
TOO_LARGE = "its reply is larger than live.max_reply_mb"


class Refused(Exception):
    """A failed request. Its message is always our own, because a library's or a server's might quote a key."""

    def __init__(self, cause: str, retry_after_s: float = 0, needs_key: bool = False) -> None:
        super().__init__(cause)
        self.retry_after_s, self.needs_key = retry_after_s, needs_key


@dataclass
class Reply:
    pages: list[bytes] = field(default_factory=list)
    """Those that came before any refusal. There are none if the reply has not changed."""
    conditions: dict[str, str] = field(default_factory=dict)
    """Headers that ask for the next reply only if it differs."""
    refusal: Refused | None = None
    is_incomplete: bool = False
    """Whether its last page says that there are more."""


def fetch(feed: Feed, limits: LiveSettings, conditions: dict[str, str]) -> Reply:
    """The requests run in a thread, because a socket's time limit would not stop a reply that trickles in."""
    keys, reply = keys_of(feed), Reply(conditions=conditions)

    def work() -> None:
        try:
            _fetch_pages(feed, keys, limits, reply)
        except Refused as refusal:
            reply.refusal = refusal
        except ProtocolError:
            reply.refusal = Refused("its reply was cut short")
        except Exception as error:  # a thread's traceback might quote a key
            reply.refusal = Refused(f"it could not be fetched ({type(error).__name__})")

    (thread := Thread(target=work, daemon=True)).start()
    thread.join(limits.timeout_s)
    if thread.is_alive():
        late = Refused(f"it did not answer within live.timeout_s, {limits.timeout_s:g} s")
        return Reply(list(reply.pages), refusal=late)
    return reply


def _fetch_pages(feed: Feed, keys: dict[str, str], limits: LiveSettings, reply: Reply) -> None:
    url, headers = keyed_request(feed)
    room, deadline = int(limits.max_reply_mb * 1e6), time.monotonic() + limits.timeout_s
    asked: set[str] = set()
    with requests.Session() as session:
        session.headers.update(headers)
        session.auth = lambda request: request  # or else ~/.netrc would replace the feed's Authorization header
        while url not in asked and len(asked) < MOST_REQUESTS:
            asked.add(url)
            options = {"stream": True, "allow_redirects": False, "timeout": limits.timeout_s}
            with session.get(url, headers=reply.conditions, **options) as response:  # type: ignore[arg-type]
                if response.status_code == requests.codes.not_modified:
                    return
                if response.is_redirect:
                    url = _allowed(url, urljoin(url, response.headers["Location"]), bool(keys))
                    continue
                body = _body(response, room, deadline)
            contents = _unpacked(body, room, bool(keys))
            # Only what has been searched for the keys may be kept, and an archive can hold more than its traces.
            reply.pages += [without_keys(content, keys.values()) for content in contents] if keys else [body]
            room, text = room - sum(map(len, contents)), b"".join(contents[:1])
            following = next_url(feed, url, text, response.links.get("next", {}).get("url"))
            # A first page that has not changed says nothing of the others.
            is_whole = following is None and len(reply.pages) == 1
            reply.conditions = _conditions(response, keys) if is_whole else {}
            reply.is_incomplete = says_there_is_more(text)
            if following is None:
                return
            url = _allowed(url, following, bool(keys))
    if not reply.pages or url not in asked:
        raise Refused("its redirects or pages have no end")


def _allowed(url: str, following: str, has_keys: bool) -> str:
    """A request with keys goes on only to the same server, or from its plain port to its secure one."""
    old, new = urlsplit(url), urlsplit(following)
    if has_keys and new[:2] != old[:2] and (new.scheme, new.netloc, old.port) != ("https", old.netloc, None):
        raise Refused("it leads to another server, to which its keys are not sent. Give that address instead")
    return following


def _body(response: requests.Response, most: int, deadline: float) -> bytes:
    if not response.ok:
        needs_key = response.status_code in (401, 403)
        cause = f"it answered with status {response.status_code}" + (". Check its key" if needs_key else "")
        raise Refused(cause, _retry_after_s(response.headers.get("Retry-After", "").strip()), needs_key)
    body = bytearray()
    while part := response.raw.read1(PART_BYTES, decode_content=True):
        body += part
        if len(body) > most:
            raise Refused(TOO_LARGE)
        if time.monotonic() > deadline:
            raise TimeoutError
    return bytes(body)


def _unpacked(body: bytes, most: int, has_keys: bool) -> list[bytes]:
    """What a packed reply holds, or else the reply itself."""
    contents = []
    with TemporaryDirectory() as folder:
        (file := Path(folder, "reply")).write_bytes(body)
        try:
            for member in members(file, file.name, TraceSettings()):
                contents.append(member.stream.read(most + 1))
                if (most := most - len(contents[-1])) < 0:
                    raise Refused(TOO_LARGE)
        except Refused:
            raise
        except Exception:  # each library has its own errors for a damaged file
            if has_keys:  # it cannot be searched for them, so it cannot be kept
                raise Refused("its reply is packed, and damaged") from None
            return [body]
    return contents


def _conditions(response: requests.Response, keys: dict[str, str]) -> dict[str, str]:
    given = {"If-None-Match": response.headers.get("ETag"), "If-Modified-Since": response.headers.get("Last-Modified")}
    return {
        name: text
        for name, text in given.items()
        if text and without_keys(text.encode(), keys.values()) == text.encode()
    }


def _retry_after_s(text: str) -> float:
    """The header gives seconds, or a date."""
    with suppress(ValueError, OverflowError):
        return float(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
    return 0
