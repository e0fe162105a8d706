"""What each tick hands to the next: the open jams and closures, the feeds' delays, and the changes still to be posted.

It is one file, replaced whole. So after a kill a change has either happened and is queued, or has not happened yet.
"""

import time
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from stc_pipeline.store.partitions import Store

Row = dict[str, Any]


class OpenEvent(BaseModel):
    kind: str
    """`jam` or `closure`."""
    row: Row
    """Of live_events or live_closures, with instants in microseconds since the epoch."""
    seen_us: int
    """When the records last bore it out: for a jam, when its last slow vehicle was in it."""
    is_announced: bool = False


class FeedState(BaseModel):
    newest_us: int | None = None
    delays_s: list[float] = []
    """The age of its newest record, at the latest ticks that had new ones."""
    is_stale: bool = False


class LiveState(BaseModel):
    as_of_us: int = 0
    network: str | None = None
    events: list[OpenEvent] = []
    feeds: dict[str, FeedState] = {}
    changes: dict[int, Row] = {}
    """By a number that only ever grows."""
    last_number: int = 0

    def queue(self, change: Row) -> None:
        # From the clock, so that the numbers still grow if this file is lost.
        self.last_number = max(time.time_ns() // 1000, self.last_number + 1)
        self.changes[self.last_number] = change


def state_folder(store: Store) -> Path:
    return store.root / ".live"


def read_state(store: Store) -> tuple[LiveState, list[str]]:
    """With a warning if it was damaged. The live speeds must go on all the same."""
    file = state_folder(store) / "state.json"
    try:
        return LiveState.model_validate_json(file.read_bytes()), []
    except FileNotFoundError:
        return LiveState(), []
    except ValidationError:
        return LiveState(), [f"{file} was damaged, so the open jams get new ids, and unsent alerts are lost."]


def write_state(store: Store, state: LiveState) -> None:
    store.write_text(state_folder(store) / "state.json", state.model_dump_json())
