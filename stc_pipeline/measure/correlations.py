"""Lagged cross-correlations of observed speeds, window by window."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array, non_allocating_kernel, ordered_map
from stc_pipeline.network.upstream import Pairs
from stc_pipeline.stc.published.correlation import correlate


def fewest_intervals(window: int) -> int:
    """Two points always correlate perfectly, and three nearly always."""
    return min(window, max(4, window // 3))


def correlation_windows(
    speeds: Array, first: int, pairs: Pairs, lags: Array, window: int, threads: int = 0
) -> Iterator[pl.DataFrame]:
    """For each window, columns pair, window, lag_intervals, correlation and n_intervals.

    `speeds` is [interval, segment], NaN where not covered. The day starts at row `first`; the rows before it are the
    end of the day before, for lags to reach into. `lags` is [window, pair].
    """
    by_segment = np.ascontiguousarray(speeds.T, dtype=np.float32)

    def one(number: int) -> pl.DataFrame:
        correlation, count = np.full(len(pairs.upstream), np.nan), np.zeros(len(pairs.upstream), np.int32)
        start = first + number * window
        end = min(start + window, len(speeds))
        _correlate_pairs(by_segment, start, end, fewest_intervals(window), pairs, lags[number], correlation, count)
        pair = np.flatnonzero(~np.isnan(correlation))
        found = {"lag_intervals": lags[number, pair], "correlation": correlation[pair], "n_intervals": count[pair]}
        return pl.DataFrame({"pair": pair, "window": np.full(len(pair), number), **found})

    return ordered_map(one, range(len(lags)), threads)


@non_allocating_kernel
def _correlate_pairs(
    speeds: Array, start: int, end: int, fewest: int, pairs: Pairs, lags: Array, correlation: Array, count: Array
) -> None:
    for segment in range(len(speeds)):
        observed = 0
        for interval in range(start, end):
            observed += not np.isnan(speeds[segment, interval])
        if observed < fewest:
            continue
        for pair in range(pairs.start[segment], pairs.start[segment + 1]):
            lag = lags[pair]
            begin = min(max(start, lag), end)
            value, n = correlate(speeds[pairs.upstream[pair], begin - lag : end - lag], speeds[segment, begin:end])
            if n >= fewest:
                correlation[pair], count[pair] = value, n
