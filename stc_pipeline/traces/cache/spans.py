"""The span of time that a trace file covers. Within it, the file's rows replace those that were stored from it."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from stc_pipeline.traces.cache.loading import query
from stc_pipeline.traces.cache.manifest import Feed
from stc_pipeline.traces.rows import NO_TIME, Column

# A tracker's backlog or wrong clock puts a few records far outside an export's window, and they must not widen it.
# Records are strays if a gap this long parts them from the rest, and they are at most this share of a day's.
STRAY_GAP_US, STRAY_SHARE = 900_000_000, 0.05


def records_of(feeds: Sequence[Feed]) -> pl.DataFrame:
    """The time_us, lon, lat and vehicle_id of every row that has a time.

    The id is as the file spells it. In raw_traces, one that several operators share has the operator added.
    """
    empty = pl.DataFrame(schema={"time_us": pl.Int64, "lon": pl.Float64, "lat": pl.Float64, "vehicle_id": pl.String})
    sql = f"select time_us, lon, lat, vehicle as vehicle_id from records where time_us <> {NO_TIME}"
    return pl.concat([empty, *query(feeds, f"{sql} order by source, row")])


def span_us(days: Sequence[Sequence[Feed]]) -> tuple[int, int]:
    """The first and last time of a file, given its feeds day by day. Only the days at either end are read."""
    counts = np.array([sum(feed.rows.n_rows for feed in feeds) for feeds in days])
    strays, ends = int(STRAY_SHARE * counts.max()), []
    for sign in (1, -1):
        n_days = int(np.searchsorted(counts[::sign].cumsum(), strays, "right")) + 1
        times = records_of([feed for feeds in days[::sign][:n_days] for feed in feeds])["time_us"].to_numpy()
        ends.append(sign * _first_after_strays(np.sort(sign * times), strays))
    return ends[0], ends[1]


def _first_after_strays(times_us: Column, strays: int) -> int:
    gaps = np.flatnonzero(np.diff(times_us[: strays + 1]) > STRAY_GAP_US)
    return int(times_us[gaps[-1] + 1 if len(gaps) else 0])
