"""Tick and poll until stopped."""

import gc
import math
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from threading import Event, Thread

from stc_pipeline.core.clock import US
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.zones import zone
from stc_pipeline.engine.attempts import explain
from stc_pipeline.live.polling import poll
from stc_pipeline.live.tick import Outcome, run_tick
from stc_pipeline.live.webhooks import start_posting
from stc_pipeline.network.roads import counted
from stc_pipeline.project import Project
from stc_pipeline.publish.report import Look
from stc_pipeline.store.live import in_words
from stc_pipeline.traces.remote import Unreachable

Say = Callable[[str], None]
# A quick replay still leaves the page and other readers time between its ticks.
SHORTEST_PAUSE_S = 1.0
# Each tick comes this long after the polls, so that it sees their replies.
AFTER_POLL_S = 2.0


def describe(project: Project, outcome: Outcome, seconds: float) -> str:
    facts, found = outcome.facts, counted(outcome.n_jams, "jam")
    if outcome.n_closures:
        found += f", {counted(outcome.n_closures, 'closure')}"
    clock = datetime.fromtimestamp(facts.as_of_us / US, zone(project.settings.timezone))
    stale = facts.staleness(facts.as_of_us, project.settings.live.stale_after_s)
    age = f"STALE: {stale}" if stale else f"newest {in_words(facts.as_of_us - (facts.newest_record_us or 0))} old"
    return (
        f"{clock:%Y-%m-%d %H:%M:%S}  {facts.n_records:,} records of {facts.n_vehicles:,} vehicles, {age}; "
        f"{found}; {seconds:.1f} s"
    )


def tick_once(project: Project, now_us: int | None, look: Look, warn: Say) -> list[Thread]:
    """Returns the threads that are posting its changes."""
    started = time.monotonic()
    outcome = run_tick(project, now_us, look)
    posting = start_posting(project, warn)
    for fault in outcome.faults:
        warn(fault)
    print(describe(project, outcome, time.monotonic() - started), flush=True)
    return posting


def keep_ticking(
    reopen: Callable[[], Project], start_us: int | None, speed: float, look: Look, stop: Event, warn: Say
) -> None:
    """`start_us` sets the clock, which then runs `speed` times as fast as the real one. A replay polls nothing.

    The first tick's failure is the user's to mend. A later one may pass, as a full disk or a silent store does.
    """
    project, started, said = reopen(), None, set[str]()
    pollers: dict[str, Thread] = {}
    warn = partial(_say_if_possible, warn)

    def warn_once(message: str) -> None:
        if message not in said:
            warn(message)
        said.add(message)

    def keep_pollers() -> None:
        """A thread for each feed, so that one that hangs delays neither the ticks nor the other feeds."""
        labels = [feed.label for feed in project.settings.all_feeds] if start_us is None else []
        for label in labels:
            if label not in pollers or not pollers[label].is_alive():
                pollers[label] = Thread(target=_keep_polling, args=(lambda: project, label, stop, warn), daemon=True)
                pollers[label].start()

    keep_pollers()
    if pollers:
        stop.wait(min(AFTER_POLL_S, project.settings.live.every_s / 2))
    while not stop.is_set():
        began = time.monotonic()
        now_us = start_us and start_us + round(speed * (began - (started or began))) * US
        try:
            tick_once(project := reopen(), now_us, look, warn_once)
        except Exception as error:
            if started is None and isinstance(error, StcError) and not isinstance(error, Unreachable):
                raise
            warn(f"this tick failed, and the live tables stay as they were: {explain(error)}")
        keep_pollers()
        if started is None:
            # Loading is over, and what it made need not be searched for garbage again.
            gc.freeze()
            started = time.monotonic()
        every_s = project.settings.live.every_s
        stop.wait(max(every_s / speed, min(every_s, SHORTEST_PAUSE_S)) - (time.monotonic() - began))


def _say_if_possible(say: Say, message: str) -> None:
    """A log that cannot be written must not cost any reply."""
    with suppress(OSError, ValueError):
        say(message)


def _keep_polling(latest: Callable[[], Project], label: str, stop: Event, warn: Say) -> None:
    """Until the latest settings no longer have the feed."""
    began, said = -math.inf, None
    while not stop.is_set() and (feeds := [feed for feed in latest().settings.all_feeds if feed.label == label]):
        every_s = feeds[0].every_s or latest().settings.live.every_s
        if time.monotonic() >= began + every_s:
            began = time.monotonic()
            fault = poll(latest(), feeds[0])
            if fault and fault != said:
                warn(fault)
            said = fault
        stop.wait(min(began + every_s - time.monotonic(), SHORTEST_PAUSE_S))
