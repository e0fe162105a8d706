"""Which days were last found fresh, so that a year of them need not be compared again.

An entry holds only while nothing that was compared has changed: the settings and code, and the trace files and stored
files of the day and of the days that it reads. It is a cache; without it everything is compared in full.
"""

import json
import os
from contextlib import suppress
from datetime import date
from functools import cached_property
from typing import Any

from stc_pipeline.core.digests import fingerprint
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.retention import Retention
from stc_pipeline.store.partitions import FILE_NAME, PLACED_FOLDER

# Checks look this far back, whatever the steps do.
LEAST_DAYS_BEFORE = 7


class Ledger:
    def __init__(self, pipeline: Pipeline, retention: Retention, basis: object) -> None:
        """`basis` is all that is the same for every day."""
        self._pipeline, self._retention = pipeline, retention
        self._basis = fingerprint([basis, retention.forgotten_before, pipeline.project.settings.checks.model_dump()])
        self._steps = [step for step in pipeline.steps if step.is_daily]
        self._tables = [table.name for step in self._steps for table in step.outputs]
        self._sources = list(dict.fromkeys(step.sources for step in self._steps))
        self._window = max([LEAST_DAYS_BEFORE, *(need.days_before for step in self._steps for need in step.needs)])
        self._root, self._file = str(pipeline.store.root), pipeline.store.cache / "fresh-days.json"
        self._states: dict[int, str] = {}
        self._keys: dict[date, str] = {}
        self._has_news = False

    @cached_property
    def reach(self) -> int:
        """How many days later a rebuilt day can still make another stale."""
        reach: dict[str, int] = {}
        for step in self._steps:
            days = max((reach.get(need.table, 0) + need.days_before for need in step.needs), default=0)
            reach.update({table.name: days for table in step.outputs})
        return max(reach.values(), default=0)

    @cached_property
    def _entries(self) -> dict[str, dict[str, Any]]:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads(self._file.read_text()))
        return {}

    def entry(self, day: date) -> dict[str, Any] | None:
        """What was noted with the day, if it is still as it was. Ask before comparing, so that no change slips in."""
        if day not in self._keys:
            last = day.toordinal()
            states = "".join(map(self._state, range(last - self._window, last + 1)))
            self._keys[day] = fingerprint(self._basis + states)
        found = self._entries.get(str(day))
        return found if found and found["key"] == self._keys[day] else None

    def note_fresh(self, day: date, **facts: object) -> None:
        self._entries[str(day)] = (self.entry(day) or {}) | {"key": self._keys[day], **facts}
        self._has_news = True

    def save(self) -> None:
        with suppress(OSError):  # a store that cannot be written can still be looked at
            if self._has_news:
                self._pipeline.store.write_text(self._file, json.dumps(self._entries))

    def _state(self, ordinal: int) -> str:
        if ordinal not in self._states:
            day = date.fromordinal(ordinal)
            name = f"day={day}/{FILE_NAME}"
            folders = ["", f"{PLACED_FOLDER}/"] if self._retention.is_forgotten(day) else [""]
            files = [_stamp(f"{self._root}/{folder}{table}/{name}") for folder in folders for table in self._tables]
            sources = [find(self._pipeline, day) for find in self._sources]
            self._states[ordinal] = fingerprint(repr((hash(tuple(files)), sources, self._retention.is_old(day))))
        return self._states[ordinal]


def _stamp(file: str) -> int:
    try:
        found = os.stat(file)  # noqa: PTH116 (thousands of these, and a Path takes longer to make than the call)
    except OSError:
        return 0
    return hash((found.st_ino, found.st_size, found.st_ctime_ns))
