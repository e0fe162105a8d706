"""What was found wrong with each tracker, as columns of raw_traces."""

import numpy as np
import polars as pl

from stc_pipeline.traces.rows import REASON_NAMES, Column, Reason

# These reasons point to a faulty tracker, and not to a bad file or the user's own filter.
OF_THE_TRACKER = (
    *(Reason.NO_FIX, Reason.STALE_POSITION, Reason.OLD_POSITION, Reason.LATE_STAMP),
    *(Reason.INACCURATE, Reason.IMPOSSIBLE_JUMP),
)
# Every tracker slips now and then. A fault is reported only if it affects this share of the tracker's records.
NOTABLE_SHARE = 0.05


def tracker_faults(vehicle: Column, reason: Column, marked: dict[str, Column]) -> pl.Series:
    """For each accepted row, its vehicle's faults joined by commas. `marked` flags further faults, by accepted row."""
    n_rows, accepted = np.bincount(vehicle), vehicle[reason == 0]
    touched = {REASON_NAMES[int(why)]: vehicle[reason == why] for why in OF_THE_TRACKER}
    touched |= {name: accepted[is_marked] for name, is_marked in marked.items()}
    is_notable = {
        name: np.bincount(its, minlength=len(n_rows)) >= NOTABLE_SHARE * n_rows for name, its in touched.items()
    }
    names = (pl.when(pl.col(name)).then(pl.lit(name)) for name in sorted(is_notable))
    joined = pl.DataFrame(is_notable).select(pl.concat_str(*names, separator=",", ignore_nulls=True).replace("", None))
    return joined.to_series().gather(accepted).alias("tracker_faults")
