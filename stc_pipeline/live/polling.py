"""Poll a feed once, and keep its reply if it is new."""

import hashlib
import json
import time
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from filelock import FileLock

from stc_pipeline.config.live import Feed
from stc_pipeline.core.errors import InputError
from stc_pipeline.live.fetching import Refused, fetch
from stc_pipeline.live.replies import keep_reply, pack_old_replies, suffix_of
from stc_pipeline.project import Project
from stc_pipeline.traces.reader import read_source
from stc_pipeline.traces.rows import Reason

# Our own waits double up to LONGEST_BACK_OFF_S. A server may ask for a longer one, up to LONGEST_RETRY_AFTER_S.
LONGEST_BACK_OFF_S, LONGEST_RETRY_AFTER_S = 300, 6 * 3600


@dataclass
class _State:
    """What is remembered between polls. Losing it is harmless: a reply may be kept twice, as duplicate records."""

    conditions: dict[str, str] = field(default_factory=dict)
    digest: str = ""
    n_failures: int = 0
    not_before: float = 0


def poll(project: Project, feed: Feed) -> str | None:
    """Poll the feed unless it is backing off. Returns a message if something went wrong."""
    store, live, state, fault = project.store, project.settings.live, _State(), None
    file = store.cache / "live" / f"feed-{feed.label}.json"
    with FileLock(store.cache / "locks" / f"feed-{feed.label}"):
        with suppress(OSError, ValueError, TypeError):
            state = _State(**json.loads(file.read_text()))
        if time.time() < state.not_before:
            return None
        began = time.time()
        try:
            _take_reply(project, feed, state)
            state.n_failures = 0
        except Refused as refusal:
            own_s = min((feed.every_s or live.every_s) * (2 ** min(state.n_failures, 20) - 0.5), LONGEST_BACK_OFF_S)
            asked_s = min(refusal.retry_after_s, LONGEST_RETRY_AFTER_S)
            state.n_failures, state.not_before = state.n_failures + 1, max(began + own_s, time.time() + asked_s)
            fault = f"feed {feed.label}: {refusal}. It is asked again in {max(own_s, asked_s):.0f} s or more."
        store.write_text(file, json.dumps(asdict(state)))
        pack_old_replies(project, feed, time.time())
    return fault


def _take_reply(project: Project, feed: Feed, state: _State) -> None:
    if (reply := fetch(feed, project.settings.live, state.conditions)) is None:
        return
    digest, cause = hashlib.sha256(reply.body).hexdigest(), None
    if digest != state.digest and reply.body:
        cause = why_unreadable(project, feed, reply.body)
        # An unreadable reply is kept too, since other settings may read it. It is put aside so that it fails no day.
        keep_reply(project, feed, reply.body, time.time(), is_readable=cause is None)
    state.digest = digest
    if cause:
        raise Refused(f"its reply holds no records ({cause}), and was put aside")
    state.conditions = reply.conditions


def why_unreadable(project: Project, feed: Feed, body: bytes) -> str | None:
    fleets = project.settings.all_fleets
    traces = next((fleet for fleet in fleets if feed in fleet.feeds), fleets[0]).traces
    with project.store.scratch() as scratch:
        (file := Path(scratch, f"reply{suffix_of(body)}")).write_bytes(body)
        try:
            with closing(read_source(file, file.name, traces, project.settings.timezone)) as batches:
                reasons = {reason for _, rows in batches for reason in set(rows["reason"].tolist())}
        except InputError as error:
            return error.cause
    return "it is damaged" if reasons == {Reason.MALFORMED_ROW} else None
