"""The span of time that a trace file covers. Within it, the file's rows replace those that were stored from it."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from stc_pipeline.traces.cache.manifest import Feed
from stc_pipeline.traces.cache.pieces import read_cached
from stc_pipeline.traces.rows import NO_TIME, Column

# A tracker's backlog or wrong clock puts a few records far outside an export's window, and they must not widen it.
# Records are strays if a gap this long parts them from the rest, and they are at most this share of a day's.
STRAY_GAP_US, STRAY_SHARE = 900_000_000, 0.05


def records_of(feeds: Sequence[Feed]) -> pl.DataFrame:
    """The time_us, lon and lat of every row that has a time."""
    pieces = (read_cached(feed.path, piece, feed.name) for feed in feeds for piece in feed.rows.pieces)
    schema = {"time_us": pl.Int64(), "lon": pl.Float64(), "lat": pl.Float64()}
    frames = [pl.DataFrame({name: rows[name] for name in schema}, schema) for rows in pieces]
    return pl.concat([pl.DataFrame(schema=schema), *frames]).filter(pl.col("time_us") != NO_TIME)


def span_us(days: Sequence[Sequence[Feed]]) -> tuple[int, int]:
    """The first and last time of a file, given its feeds day by day. Only the days at either end are read."""
    counts = np.array([sum(piece.n_rows for feed in feeds for piece in feed.rows.pieces) for feeds in days])
    strays, ends = int(STRAY_SHARE * counts.max()), []
    for sign in (1, -1):
        n_days = int(np.searchsorted(counts[::sign].cumsum(), strays, "right")) + 1
        times = records_of([feed for feeds in days[::sign][:n_days] for feed in feeds])["time_us"].to_numpy()
        ends.append(sign * _first_after_strays(np.sort(sign * times), strays))
    return ends[0], ends[1]


def _first_after_strays(times_us: Column, strays: int) -> int:
    gaps = np.flatnonzero(np.diff(times_us[: strays + 1]) > STRAY_GAP_US)
    return int(times_us[gaps[-1] + 1 if len(gaps) else 0])
