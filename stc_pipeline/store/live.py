"""live_speeds as arrays, and how old it is."""

import time
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from stc_pipeline.config.settings import Settings
from stc_pipeline.core.clock import US
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.zones import zone
from stc_pipeline.store.partitions import Store

SPEEDS, EVENTS, CLOSURES = "live_speeds", "live_events", "live_closures"
SOURCES = ("measured", "traversed", "correlated", "history", "default")


@dataclass(frozen=True)
class TickFacts:
    """Kept in the table's footer. Instants are microseconds since the epoch."""

    as_of_us: int
    edges_us: list[int]
    """The start of each interval, beginning with the last one that has ended, and then the end of the final one."""
    newest_record_us: int | None
    n_records: int
    n_vehicles: int
    is_replay: bool
    """Whether the clock was set by hand."""
    min_vehicles: int
    network: str | None
    feeds: list[dict[str, Any]] = field(default_factory=list)
    """Each with its name, newest_record_us and usual_delay_s."""

    def staleness(self, now_us: int, after_s: float) -> str | None:
        """Why the speeds are stale, in words."""
        if now_us - self.as_of_us > after_s * US:
            return f"the last tick was {in_words(now_us - self.as_of_us)} ago"
        if self.newest_record_us is None:
            return "there is no recent record"
        age_us = now_us - self.newest_record_us
        return f"the newest record is {in_words(age_us)} old" if age_us > after_s * US else None

    def summary(self, now_us: int, after_s: float) -> str:
        newest = f"is {in_words(now_us - self.newest_record_us)} old" if self.newest_record_us else "is not recent"
        state = "stale" if self.staleness(now_us, after_s) else "fresh"
        known = (feed for feed in self.feeds if feed["usual_delay_s"] is not None)
        delays = "".join(f"; {feed['name']} is usually {in_words(feed['usual_delay_s'] * US)} late" for feed in known)
        return (
            f"{state}; the last tick was {in_words(now_us - self.as_of_us)} ago, and the newest record {newest}{delays}"
        )

    def now_us(self) -> int:
        """The time that counts as now. For a replay, it is the time of the last tick."""
        return self.as_of_us if self.is_replay else time.time_ns() // 1000


def in_words(span_us: float) -> str:
    seconds = max(span_us / US, 0)
    size, unit = next(pair for pair in ((86400, "days"), (3600, "h"), (60, "min"), (0, "s")) if seconds >= 2 * pair[0])
    return f"{seconds / max(size, 1):.0f} {unit}"


def tick_facts(store: Store) -> TickFacts | None:
    built = store.read_record(SPEEDS)
    return TickFacts(**built.stats["tick"]) if built else None


def read_live(store: Store, ids: pl.Series, columns: list[str]) -> tuple[TickFacts, dict[str, Array]]:
    """[segment, interval] for each column, with `source` as its place in SOURCES."""
    for _ in range(3):  # a tick may replace the file between the two readings
        if (facts := tick_facts(store)) is None or facts.network != store.map_version():
            raise StcError("there are no live speeds for this network yet. Start `stc live`.")
        rows = store.read(SPEEDS, None, ["segment_id", "interval_start", "as_of", *columns])
        if rows["as_of"].dt.epoch("us")[0] == facts.as_of_us:
            break
    assert facts
    interval = np.searchsorted(facts.edges_us, rows["interval_start"].dt.epoch("us").to_numpy())
    segment = rows["segment_id"].cast(pl.Enum(ids)).to_physical().to_numpy().astype(np.int64)
    if "source" in columns:
        rows = rows.with_columns(pl.col("source").cast(pl.Enum(SOURCES)).to_physical())
    order: Any = np.argsort(segment * len(facts.edges_us) + interval, kind="stable")
    return facts, {name: rows[name].to_numpy()[order].reshape(len(ids), -1) for name in columns}


def local_time(instant_us: int | None, timezone: str) -> str | None:
    return None if instant_us is None else datetime.fromtimestamp(instant_us // US, zone(timezone)).isoformat()


def health(facts: TickFacts | None, settings: Settings, now_us: int) -> dict[str, Any]:
    if facts is None:
        return {"status": "stale", "reason": "no tick has finished", "feeds": []}
    after_s, timezone = settings.live.stale_after_s, settings.timezone

    def freshness(newest_us: int | None) -> dict[str, Any]:
        age_s = None if newest_us is None else (now_us - newest_us) // US
        return {"status": "stale" if age_s is None or age_s > after_s else "fresh", "newest_record_age_s": age_s}

    reason = facts.staleness(now_us, after_s)
    return freshness(facts.newest_record_us) | {
        "status": "stale" if reason else "fresh",
        "reason": reason,
        "as_of": local_time(facts.as_of_us, timezone),
        "tick_age_s": (now_us - facts.as_of_us) // US,
        "is_replay": facts.is_replay,
        "n_vehicles": facts.n_vehicles if facts.n_vehicles >= settings.publish.min_vehicles else None,
        "feeds": [
            {"name": feed["name"], **freshness(feed["newest_record_us"]), "usual_delay_s": feed["usual_delay_s"]}
            for feed in facts.feeds
        ],
    }
