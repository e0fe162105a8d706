"""Tell a feed's address from an archive's, for `stc init`."""

import os
import re
import time
from contextlib import closing
from glob import has_magic
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from urllib.parse import unquote

from stc_pipeline.config.live import FROM_ENVIRONMENT, WRITTEN_KEY, Feed, LiveSettings
from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.clock import US
from stc_pipeline.core.errors import InputError, StcError
from stc_pipeline.live.fetching import fetch
from stc_pipeline.live.replies import suffix_of
from stc_pipeline.traces.reader import read_source

# A reply whose records begin this recently is a feed's, whatever its format.
RECENT_S = 3 * 3600


class FoundFeed(NamedTuple):
    feed: Feed
    first_reply: bytes
    variables: list[str]
    """The environment variables that now stand for the keys in the address."""


def as_feed(url: str, headers_from_env: dict[str, str], traces: TraceSettings, timezone: str) -> FoundFeed | None:
    """The feed at an address. None if the address holds ordinary files, which are read where they are."""
    is_certain = bool(headers_from_env or re.search(r"\?.*=", url) or FROM_ENVIRONMENT.search(url))
    if not re.match("https?://", url) or (not is_certain and (has_magic(url) or url.endswith("/"))):
        return None
    variables: list[str] = []

    def hidden(found: re.Match[str]) -> str:
        name, key, n = "FEED_KEY", unquote(found["key"]), 1
        while os.environ.setdefault(name, key) != key:
            name = f"FEED_KEY_{(n := n + 1)}"
        variables.append(name)
        return f"{found['name']}${{{name}}}"

    feed = Feed(url=WRITTEN_KEY.sub(hidden, url), headers_from_env=headers_from_env)
    reply = fetch(feed, LiveSettings(), {})
    if (refusal := reply.refusal) and not reply.pages:
        if is_certain or refusal.needs_key:
            advice = " If it wants one in a header, add --header NAME=VARIABLE." if refusal.needs_key else ""
            raise StcError(f"feed {feed.label}: {refusal}.{advice}")
        return None
    body = reply.pages[0] if reply.pages else b""
    return FoundFeed(feed, body, variables) if is_certain or _is_snapshot(body, traces, timezone) else None


def _is_snapshot(body: bytes, traces: TraceSettings, timezone: str) -> bool:
    if suffix_of(body) == ".pb":
        return True
    with TemporaryDirectory() as folder:
        (file := Path(folder, f"reply{suffix_of(body)}")).write_bytes(body)
        try:
            with closing(read_source(file, file.name, traces, timezone)) as batches:
                for reading, rows in batches:
                    is_recent = rows["time_us"] > (time.time() - RECENT_S) * US
                    return reading.format == "GTFS-realtime" or 2 * int(is_recent.sum()) > len(rows)
        except InputError:
            pass
    return False
