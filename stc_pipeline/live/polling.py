"""Poll a feed once, and keep what is new of its reply."""

import hashlib
import json
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from filelock import FileLock

from stc_pipeline.config.live import Feed
from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.digests import fingerprint
from stc_pipeline.core.errors import InputError
from stc_pipeline.engine.attempts import explain
from stc_pipeline.live.fetching import Refused, fetch
from stc_pipeline.live.keys import keys_of
from stc_pipeline.live.replies import keep_reply, pack_old_replies, restore_replies, suffix_of
from stc_pipeline.project import Project
from stc_pipeline.traces.reader import read_source
from stc_pipeline.traces.rows import Reason

# Our own waits double up to LONGEST_BACK_OFF_S. A server may ask for a longer one, up to LONGEST_RETRY_AFTER_S.
LONGEST_BACK_OFF_S, LONGEST_RETRY_AFTER_S = 300, 6 * 3600
# A feed is due when this share of its period has passed, since a sensor's ticks are not evenly spaced.
DUE_SHARE = 0.9


@dataclass
class _State:
    """What is remembered between polls. Losing it is harmless: a reply may be kept twice, as duplicate records."""

    conditions: dict[str, str] = field(default_factory=dict)
    digests: list[str] = field(default_factory=list)
    n_failures: int = 0
    not_before: float = 0
    asked_at: float = 0
    asked_with: str = ""
    """A digest of the address, the keys and the settings for reading."""
    read_with: str = ""
    """A digest of the settings with which the replies that were put aside were last tried."""


@contextmanager
def _state_of(project: Project, feed: Feed) -> Iterator[_State]:
    """One process at a time has a feed's state, and writes to its folder."""
    store, state = project.store, _State()
    file = store.cache / "live" / f"feed-{feed.label}.json"
    with FileLock(store.cache / "locks" / f"feed-{feed.label}"):
        with suppress(OSError, ValueError, TypeError):
            state = _State(**json.loads(file.read_text()))
        before = asdict(state)
        yield state
        if asdict(state) != before:
            store.write_text(file, json.dumps(asdict(state)))


def poll(project: Project, feed: Feed, only_if_due: bool = False) -> str | None:
    """Poll the feed unless it is backing off. Returns a message if something went wrong, so that other feeds go on."""
    try:
        fault = _poll(project, feed, only_if_due)
    except Exception as error:
        fault = f"its reply could not be kept. {explain(error)}"
    return fault and f"feed {feed.label}: {fault}"


def _poll(project: Project, feed: Feed, only_if_due: bool) -> str | None:
    every_s, began = feed.every_s or project.settings.live.every_s, time.time()
    retry_replies_put_aside(project, feed)
    with _state_of(project, feed) as state:
        # Short enough to tell nothing of a key.
        asked_with = fingerprint([feed.url, feed.headers_from_env, keys_of(feed), state.read_with])[:6]
        if asked_with != state.asked_with:
            state.asked_with, state.n_failures, state.not_before, state.conditions = asked_with, 0, 0, {}
        if began < state.not_before or (only_if_due and 0 <= began - state.asked_at < DUE_SHARE * every_s):
            return None
        state.asked_at = began
        try:
            fault = _take_reply(project, feed, state)
            state.n_failures = 0
        except Refused as refusal:
            own_s = min(every_s * (2 ** min(state.n_failures, 20) - 0.5), LONGEST_BACK_OFF_S)
            asked_s = min(refusal.retry_after_s, LONGEST_RETRY_AFTER_S)
            state.n_failures, state.not_before = state.n_failures + 1, max(began + own_s, time.time() + asked_s)
            fault = f"{refusal}. It is asked again in {max(own_s, asked_s):.0f} s or more."
        pack_old_replies(project, feed, time.time())
    return fault


def backing_off(project: Project, feed: Feed) -> str | None:
    """A message, if the feed has failed and is not to be asked yet."""
    with _state_of(project, feed) as state:
        wait_s = state.not_before - time.time()
    return (
        f"feed {feed.label}: backing off after a failure, so it is not asked for {wait_s:.0f} s more."
        if wait_s > 0
        else None
    )


def _take_reply(project: Project, feed: Feed, state: _State) -> str | None:
    reply, causes = fetch(feed, project.settings.live, state.conditions), []
    pages = {hashlib.sha256(page).hexdigest(): page for page in reply.pages if page}
    for digest, page in pages.items():
        cause = why_unreadable(project, feed, page)
        # An unreadable reply is kept too, since other settings may read it. It is put aside so that it fails no day.
        if digest not in state.digests:
            keep_reply(project, feed, page, time.time(), is_readable=cause is None)
        causes += [cause] if cause else []
    state.digests = list(pages) or state.digests
    if reply.refusal:
        raise reply.refusal
    if causes:  # no reason to back off: a reply that was never asked for cannot be read later
        return f"its reply holds no records ({causes[0]}), and was put aside."
    state.conditions = reply.conditions
    if reply.is_incomplete:
        return "its reply says that there are more records. Give the feed a cursor_field and a cursor_parameter."
    return None


def retry_replies_put_aside(project: Project, feed: Feed) -> None:
    """If the settings for reading have changed."""
    with _state_of(project, feed) as state:
        read_with = fingerprint([_traces_of(project, feed).model_dump(), project.settings.timezone])
        if read_with != state.read_with:
            restore_replies(project, feed, lambda body: why_unreadable(project, feed, body) is None)
            state.read_with = read_with


def _traces_of(project: Project, feed: Feed) -> TraceSettings:
    fleets = project.settings.all_fleets
    return next((fleet for fleet in fleets if feed in fleet.feeds), fleets[0]).traces


def why_unreadable(project: Project, feed: Feed, body: bytes) -> str | None:
    traces = _traces_of(project, feed)
    with project.store.scratch() as scratch:
        (file := Path(scratch, f"reply{suffix_of(body)}")).write_bytes(body)
        try:
            with closing(read_source(file, file.name, traces, project.settings.timezone)) as batches:
                reasons = {reason for _, rows in batches for reason in set(rows["reason"].tolist())}
        except InputError as error:
            return error.cause
    return "it is damaged" if reasons == {Reason.MALFORMED_ROW} else None
