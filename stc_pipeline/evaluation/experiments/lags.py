"""Tracked lags against fixed ones, by the correlation that each gives."""

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.evaluation.scores import Z_95
from stc_pipeline.measure.correlations import correlation_windows
from stc_pipeline.network.upstream import Pairs

FIXED_LAGS = range(6)
CHOICES = ("tracked", *map(str, FIXED_LAGS))


def correlations_by_lag(
    speeds: Array, first: int, pairs: Pairs, tracked: pl.DataFrame, lags: Array, window: int, threads: int = 0
) -> pl.DataFrame:
    """Columns tracked_lag and CHOICES, for each pair and window of `tracked` that has a correlation at every lag.

    The other arguments are those of `correlation_windows`.
    """
    found = tracked.select(pl.col("pair", "window").cast(pl.Int64), tracked_lag="lag_intervals")
    tables = (lags, *(np.full_like(lags, lag) for lag in FIXED_LAGS))
    for name, table in zip(CHOICES, tables, strict=True):
        rows = pl.concat(correlation_windows(speeds, first, pairs, table, window, threads))
        rows = rows.select("pair", "window", pl.col("correlation").alias(name))
        found = found.join(rows, on=["pair", "window"], maintain_order="left")
    return found.drop("pair", "window")


def compare_lags(correlations: pl.DataFrame) -> pl.DataFrame:
    """The mean correlation at each lag: over all windows, then over those of each tracked lag."""
    longest = FIXED_LAGS[-1]
    groups = {"all": correlations}
    groups |= {str(lag): correlations.filter(tracked_lag=lag) for lag in FIXED_LAGS}
    groups[f"over {longest}"] = correlations.filter(pl.col("tracked_lag") > longest)
    return pl.concat(
        rows.select(
            tracked_lag=pl.lit(name),
            lag=pl.lit(lag),
            n=pl.len(),
            mean_correlation=pl.col(lag).mean(),
            margin=Z_95 * pl.col(lag).std() / pl.len().sqrt(),
        )
        for name, rows in groups.items()
        for lag in CHOICES
        if len(rows)
    )
