"""How late each feed's records come. A fleet that comes in files counts as one feed."""

from statistics import median

import polars as pl

from stc_pipeline.config.settings import Settings
from stc_pipeline.core.clock import US
from stc_pipeline.live.state import FeedState, Row

# The usual delay is the median of this many ticks.
N_DELAYS = 31
# A tick waits for a late feed only if it has this share of the records.
LEAST_SHARE = 0.1


def follow_feeds(
    earlier: dict[str, FeedState], found: pl.DataFrame, settings: Settings, now_us: int
) -> dict[str, FeedState]:
    """`found` has the columns feed and newest_us, for the feeds that have recent records."""
    newest = dict(found.select("feed", "newest_us").rows())
    polled = [feed.label for feed in settings.all_feeds]
    # A project of feeds has no files to wait for, and a feed that has left stc.toml is no longer waited for.
    of_files = [name for fleet in settings.all_fleets if (name := fleet.name or "traces") in earlier or name in newest]
    feeds = {}
    for name in (*polled, *of_files):
        old = earlier.get(name, FeedState())
        newest_us, delays_s = newest.get(name, old.newest_us), old.delays_s
        if newest_us and newest_us != old.newest_us:
            delays_s = [*delays_s, (now_us - newest_us) / US][-N_DELAYS:]
        is_stale = not (newest_us and 0 <= now_us - newest_us <= settings.live.stale_after_s * US)
        feeds[name] = FeedState(newest_us=newest_us, delays_s=delays_s, is_stale=is_stale)
    return feeds


def records_lag_us(found: pl.DataFrame, settings: Settings, now_us: int) -> int:
    """How far the records are behind the clock. No jam fades in that time, since nothing could have shown it to end.

    It is that of the latest feed that is not stale. If all are, the jams begin to fade from then on.
    """
    most_us = round(settings.live.stale_after_s * US)
    ages_us = now_us - found.filter(pl.col("n_records") >= LEAST_SHARE * pl.sum("n_records"))["newest_us"]
    return max((age_us for age_us in ages_us if age_us <= most_us), default=most_us if len(found) else 0)


def describe_feeds(feeds: dict[str, FeedState]) -> list[Row]:
    """For the tick's facts."""
    return [
        {
            "name": name,
            "newest_record_us": feed.newest_us,
            "usual_delay_s": median(feed.delays_s) if feed.delays_s else None,
        }
        for name, feed in feeds.items()
    ]
