"""How much of the network is covered, against T and N_thr and over the day."""

import numpy as np
import polars as pl

from stc_pipeline.core.clock import DayGrid

INTERVALS_S = (10, 20, 40, 60, 80, 120, 180, 300, 600, 900)
THRESHOLDS = range(1, 11)


def covered_segments(cells: pl.DataFrame, grid: DayGrid) -> pl.DataFrame:
    """Columns min_records, interval and n_covered (the paper's N_c), from columns interval and n_records."""
    interval, n_records = cells["interval"].to_numpy(), cells["n_records"].to_numpy()
    return pl.concat(
        pl.DataFrame({"n_covered": np.bincount(interval[n_records >= least], minlength=grid.n_intervals)})
        .with_row_index("interval")
        .with_columns(min_records=pl.lit(least))
        for least in THRESHOLDS
    )


def is_in_hours(hours: list[int], grid: DayGrid) -> pl.Expr:
    """Whether `interval` starts in one of `hours`, counted from midnight."""
    return (pl.col("interval") * grid.interval_s // 3600).is_in(hours)
