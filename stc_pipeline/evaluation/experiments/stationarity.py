"""The paper's premise: within a short window a road's speed, and a pair's correlation, stay about the same."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.measure.correlations import correlation_windows, fewest_intervals
from stc_pipeline.network.upstream import Pairs

WINDOWS = (6, 12, 24, 48)


def spreads(speeds: Array, pairs: Pairs, lags: Array, rng: np.random.Generator) -> Iterator[pl.DataFrame]:
    """From covered speeds as [interval, segment], and each pair's lag: columns quantity, window, order, mean and sd.

    A small spread proves nothing by itself, so each is also taken with every segment's speeds shuffled over the day.
    """
    for order, values in (("real", speeds), ("shuffled", _shuffled(speeds, rng))):
        segment, interval = np.nonzero(~np.isnan(values.T))
        cells = pl.DataFrame({"segment": segment, "interval": interval, "value": values[interval, segment]})
        for window in WINDOWS:
            by_window = np.tile(lags, (-(-len(values) // window), 1))
            found = pl.concat(correlation_windows(values, 0, pairs, by_window, window)).rename({"correlation": "value"})
            for quantity, groups, fewest in (
                ("speed_kmh", cells.group_by("segment", pl.col("interval") // window), fewest_intervals(window)),
                ("correlation", found.group_by("pair"), 2),
            ):
                value = pl.col("value").cast(pl.Float64)
                rows = groups.agg(pl.len(), mean=value.mean(), sd=value.std()).filter(pl.col("len") >= fewest)
                yield rows.select("mean", "sd", quantity=pl.lit(quantity), window=window, order=pl.lit(order))


def _shuffled(speeds: Array, rng: np.random.Generator) -> Array:
    """The same cells stay covered."""
    segment, interval = np.nonzero(~np.isnan(speeds.T))
    shuffled = speeds.copy()
    shuffled[interval, segment] = speeds[interval[np.lexsort((rng.random(len(segment)), segment))], segment]
    return shuffled


def compare_spreads(rows: pl.DataFrame) -> pl.DataFrame:
    is_real = pl.col("order") == "real"
    return (
        rows.sort(pl.all())
        .group_by("quantity", "window")
        .agg(
            pl.col("mean", "sd").filter(is_real).mean(),
            shuffled_sd=pl.col("sd").filter(~is_real).mean(),
            n=is_real.sum(),
        )
        .sort("quantity", "window", descending=[True, False])
    )
