"""Follow each jam and closure from tick to tick, so that it keeps one id and its true start."""

from collections import Counter, defaultdict

import polars as pl

from stc_pipeline.answers.events import LULL_S
from stc_pipeline.core.clock import US
from stc_pipeline.core.digests import fingerprint
from stc_pipeline.engine.stored import no_rows
from stc_pipeline.live.state import OpenEvent
from stc_pipeline.store.live import CLOSURES, EVENTS

TABLES = {"jam": EVENTS, "closure": CLOSURES}
# A tick's figures are of its own records. These are kept over the event's whole life.
EXTREMES = {"max_queue_m": max, "max_delay_s": max, "min_speed_kmh": min}
MINUTE_US = 60 * US


def follow(kind: str, earlier: list[OpenEvent], found: pl.DataFrame, clock_us: int) -> list[OpenEvent]:
    """The events of a kind that are open now. `found` are the tick's, and `clock_us` is how far its records reach.

    As on a built day, an event lasts through a lull. Otherwise one near the threshold would come and go with each pass.
    """
    earlier, columns = (
        [event for event in earlier if event.kind == kind],
        no_rows(TABLES[kind]).drop("as_of", "event_id"),
    )
    rows = (
        found.select(columns.columns).with_columns(pl.col(pl.Datetime).dt.epoch("us")).to_dicts() if len(found) else []
    )
    former, events = _continued(earlier, [row["segment_ids"] for row in rows]), []
    for number, row in enumerate(rows):
        # To the minute: the exact time of a pass could single out its vehicle.
        seen_us = found["seen_us"][number] // MINUTE_US * MINUTE_US if kind == "jam" else clock_us
        if number not in former:
            row["event_id"] = f"{kind}-{fingerprint([row['segment_ids'], row['started_at'], clock_us])}"
            events.append(OpenEvent(kind=kind, row=row, seen_us=seen_us))
            continue
        old = earlier[former[number]]
        row |= {name: old.row[name] for name in ("event_id", "started_at")}
        row |= {name: extreme(row[name], old.row[name]) for name, extreme in EXTREMES.items() if name in row}
        events.append(old.model_copy(update={"row": row, "seen_us": seen_us}))
    unseen = (event for number, event in enumerate(earlier) if number not in former.values())
    events += [event for event in unseen if clock_us - event.seen_us < LULL_S * US]
    return sorted(events, key=lambda event: (event.row["started_at"], event.row["event_id"]))


def _continued(earlier: list[OpenEvent], found: list[list[str]]) -> dict[int, int]:
    """For each found event that continues an earlier one, the number of that one. The largest overlaps go first."""
    owners = defaultdict(list)
    for number, event in enumerate(earlier):
        for segment_id in event.row["segment_ids"]:
            owners[segment_id].append(number)
    overlaps = Counter((old, new) for new, ids in enumerate(found) for one in ids for old in owners[one])
    former: dict[int, int] = {}
    for old, new in sorted(overlaps, key=lambda pair: (-overlaps[pair], pair)):
        if new not in former and old not in former.values():
            former[new] = old
    return former


def table_rows(kind: str, events: list[OpenEvent], as_of_us: int) -> pl.DataFrame:
    rows = [event.row | {"as_of": as_of_us} for event in events if event.kind == kind]
    return pl.DataFrame(rows, no_rows(TABLES[kind]).schema)
