"""Post the queued changes to each webhook, in order. A change counts as sent only once the hook has accepted it."""

import time
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from threading import Thread

import requests
from filelock import FileLock, Timeout

from stc_pipeline.config.live import Webhook
from stc_pipeline.core.digests import fingerprint
from stc_pipeline.core.errors import StcError
from stc_pipeline.live.keys import keyed_request
from stc_pipeline.live.state import LiveState, Row, read_state, state_folder
from stc_pipeline.project import Project

# The waits before each try. After the last, the change is tried again at the next tick.
WAITS_S = (0, 0.5, 2)


def start_posting(project: Project, warn: Callable[[str], object]) -> list[Thread]:
    """Each hook has a thread, so that one which is down delays nothing."""
    threads = [
        Thread(target=_post_queued, args=(project, hook, warn), daemon=True) for hook in project.settings.live.webhooks
    ]
    for thread in threads:
        thread.start()
    return threads


def finish_posting(project: Project, threads: list[Thread]) -> None:
    """For a process that is about to end. What is not sent within the time limit stays queued."""
    deadline = time.monotonic() + project.settings.live.timeout_s
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))


def without_sent(project: Project, state: LiveState) -> dict[int, Row]:
    """The changes that some hook has yet to accept."""
    sent = min((_last_sent(project, hook) for hook in project.settings.live.webhooks), default=2**63)
    return {number: change for number, change in state.changes.items() if number > sent}


def _mark(project: Project, hook: Webhook) -> Path:
    return state_folder(project.store) / f"sent-{fingerprint([hook.url, hook.headers_from_env])}"


def _last_sent(project: Project, hook: Webhook) -> int:
    with suppress(FileNotFoundError, ValueError):
        return int(_mark(project, hook).read_text())
    return 0


def _post_queued(project: Project, hook: Webhook, warn: Callable[[str], object]) -> None:
    store, mark = project.store, _mark(project, hook)
    try:
        # Another thread or process may still be at it.
        with suppress(Timeout), FileLock(store.cache / "locks" / mark.name, blocking=False):
            for number, change in read_state(store)[0].changes.items():
                if number > _last_sent(project, hook):
                    _post(hook, change, project.settings.live.timeout_s)
                    store.write_text(mark, str(number))
    except (StcError, OSError) as error:
        warn(f"{error} Its changes are kept, and posted after the next tick.")


def _post(hook: Webhook, change: Row, timeout_s: float) -> None:
    url, headers = keyed_request(hook, safe="/")
    for wait_s in WAITS_S:
        time.sleep(wait_s)
        try:
            # No redirect may take the keys elsewhere, the reply is not read, and ~/.netrc must not replace a header.
            options = {"allow_redirects": False, "stream": True, "auth": lambda request: request}
            with requests.post(url, json=change, headers=headers, timeout=timeout_s, **options) as reply:  # type: ignore[arg-type]
                if reply.status_code < HTTPStatus.MULTIPLE_CHOICES:
                    return
                cause = f"it answered with status {reply.status_code}"
        except Exception as error:  # its message might quote a key
            cause = f"it could not be reached ({type(error).__name__})"
    raise StcError(f"{hook.title}: {cause}.")
