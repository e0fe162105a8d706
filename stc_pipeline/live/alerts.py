"""The changes between two ticks that are worth an alert."""

from collections.abc import Iterator

from stc_pipeline.config.settings import Settings
from stc_pipeline.core.clock import US
from stc_pipeline.live.state import LiveState, OpenEvent, Row
from stc_pipeline.publish.live_json import event_json
from stc_pipeline.store.live import local_time


def matters(event: OpenEvent, settings: Settings) -> bool:
    if event.kind == "closure":
        return True
    fewest = max(settings.live.alert_min_vehicles, settings.publish.min_vehicles)
    return bool(event.row["n_vehicles"] >= fewest and event.row["excess_delay_s"] >= settings.live.alert_min_delay_s)


def queue_changes(before: LiveState, now: LiveState, settings: Settings, is_replay: bool) -> None:
    """Adds them to `now`, and marks the events that they announce."""
    for change in _changes(before, now, settings):
        now.queue(change | {"at": local_time(now.as_of_us, settings.timezone), "is_replay": is_replay})


def _changes(before: LiveState, now: LiveState, settings: Settings) -> Iterator[Row]:
    for name, feed in now.feeds.items():
        if feed.is_stale != (name in before.feeds and before.feeds[name].is_stale):
            kind = "feed_stale" if feed.is_stale else "feed_recovered"
            newest = local_time(feed.newest_us, settings.timezone)
            yield {"id": f"{kind}-{name}-{now.as_of_us // US}", "type": kind, "feed": name, "newest_record_at": newest}
    still_open = {event.row["event_id"] for event in now.events}
    for event in before.events:
        if event.is_announced and event.row["event_id"] not in still_open:
            yield _event_change(event, "ended", settings) | {"ended_at": local_time(event.seen_us, settings.timezone)}
    for event in now.events:
        if not event.is_announced and matters(event, settings):
            event.is_announced = True
            yield _event_change(event, "started", settings)


def _event_change(event: OpenEvent, what: str, settings: Settings) -> Row:
    names = {"id": f"{event.row['event_id']}-{what}", "type": f"{event.kind}_{what}"}
    return names | event_json(event.kind, event.row, settings)
