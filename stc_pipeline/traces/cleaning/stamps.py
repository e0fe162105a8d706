"""Times that are not those of their fixes."""

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US
from stc_pipeline.core.ragged import within_ranges
from stc_pipeline.traces.cleaning.track import JITTER_M, Track, runs_of
from stc_pipeline.traces.rows import Column, Rows

MINUTE_US = 60 * US
# A backlog comes after a silence of SILENT_PERIODS of the tracker's usual periods. Its records then arrive less than
# BURST_SHARE of a period apart.
SILENT_PERIODS, BURST_SHARE = 2.0, 0.25
# The steps of a backlog seem this many times as fast as the vehicle's usual steps, and as the step over the silence.
RUSH_FACTOR = 2.5
# Times were cut to the minute if this share of a vehicle's fixes lie in the same minute as the one before.
CROWDED_SHARE, FEWEST_MINUTES = 0.05, 4


def backlog(track: Track) -> Column:
    """Fixes that were buffered during a loss of signal, and stamped with the time of their arrival."""
    metres, seconds = track.steps
    # The upper quartile is the tracker's period even if half of its records come in bursts.
    period_s = track.quantile(seconds, seconds >= 0, 0.75)[track.vehicle]
    first, last = runs_of((seconds <= BURST_SHARE * period_s) & (period_s > 0))
    is_late = (last > first) & (seconds[first - 1] >= np.maximum(SILENT_PERIODS, (last - first) / 2) * period_s[first])
    first, last = first[is_late] - 1, last[is_late]
    if len(first):
        speed_ms = metres / np.maximum(seconds, 1)
        usual_ms = track.quantile(speed_ms, (seconds > BURST_SHARE * period_s) & (metres > JITTER_M / 3), 0.5)
        # Records with the same time are in no order, so a burst's distance is measured to its furthest fix.
        burst = np.repeat(np.arange(len(first)), last - first + 1)
        row = np.flatnonzero(within_ranges(first, last, len(metres)))
        reach_m = np.zeros(len(first))
        np.maximum.at(reach_m, burst, track.metres(first[burst], row))
        rush_ms = (reach_m - JITTER_M) / np.maximum(track.seconds(first, last), 1)
        is_rushed = rush_ms > RUSH_FACTOR * np.fmax(usual_ms[track.vehicle[first]], speed_ms[first])
        first, last = first[is_rushed], last[is_rushed]
    return within_ranges(first, last, len(metres))


def spread_minutes(rows: Rows) -> Rows:
    """Where a tracker's times are cut to the minute, the order of the rows says when in it each fix was taken."""
    is_whole = rows["time_us"] % MINUTE_US == 0
    has_seconds = np.bincount(rows["vehicle"][~is_whole], minlength=len(rows.ids)) > 0
    if not len(chosen := np.flatnonzero(~has_seconds[rows["vehicle"]] & (rows["reason"] == 0))):
        return rows
    names = ("vehicle", "time_us", "lon", "lat", "source", "row")
    fixes = pl.DataFrame({name: rows[name][chosen] for name in names} | {"at": chosen}).sort("vehicle", "source", "row")
    # A file may be newest first. If it is in no order at all, nothing can be told.
    way = pl.col("time_us").diff().sign().replace(0, None).mean().over("vehicle", "source").fill_null(1)
    fixes = fixes.with_columns(way=way).filter((pl.col("way").abs() > 0.9).all().over("vehicle"))
    fixes = fixes.sort("vehicle", "time_us", "source", pl.col("row") * pl.col("way").sign())
    fix, minute = ["vehicle", "time_us", "lon", "lat"], ["vehicle", "time_us"]
    place, count = pl.int_range(pl.len()).over(minute), pl.len().over(minute)
    spread = fixes.unique(fix, keep="first", maintain_order=True).with_columns(place=place, count=count)
    is_crowded = ((pl.col("place") > 0).mean() >= CROWDED_SHARE) & ((pl.col("place") == 0).sum() >= FEWEST_MINUTES)
    spread = spread.filter(is_crowded.over("vehicle"))
    if spread.is_empty():
        return rows
    # Fixes come evenly, so each is drawn towards the middle of its neighbours, as far as its minute allows.
    taken, place, count = pl.col("taken_us"), pl.col("place"), pl.col("count")
    spread = spread.with_columns(taken_us=pl.col("time_us") + (place + 0.5) / count * MINUTE_US)
    earlier, before, after, later = (taken.shift(by).over("vehicle") for by in (2, 1, -1, -2))
    middle = pl.coalesce(
        pl.when(after - before <= 2 * MINUTE_US).then((before + taken + after) / 3),
        # The first and last minutes of a drive are not full.
        pl.when(later - taken <= 2 * MINUTE_US).then(2 * after - later),
        pl.when(taken - earlier <= 2 * MINUTE_US).then(2 * before - earlier),
        taken,
    )
    room_us = MINUTE_US // (4 * count)
    middle = middle.clip(pl.col("time_us") + place * room_us, pl.col("time_us") + MINUTE_US - (count - place) * room_us)
    for _ in range(2):
        spread = spread.with_columns(taken_us=middle)
    fixes, time_us = fixes.join(spread.select(*fix, "taken_us"), on=fix), rows["time_us"].copy()
    time_us[fixes["at"].to_numpy()] = fixes["taken_us"].to_numpy() // 1000 * 1000
    return rows.replace(time_us=time_us)
