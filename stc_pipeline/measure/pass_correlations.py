"""How alike the delays are on stretches that follow each other: the rows of pair_correlations."""

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.core.ragged import spread
from stc_pipeline.stc.plus.fleet.evidence import Evidence
from stc_pipeline.stc.plus.fleet.places import join_lags
from stc_pipeline.stc.plus.fleet.predict import Day
from stc_pipeline.stc.plus.fleet.sums import Fading, Sums, add_up, faded

# Any two values correlate perfectly.
FEWEST_INTERVALS = 3


def pass_correlations(day: Day, evidence: Evidence) -> pl.DataFrame:
    """For each join, the stronger of the correlations at traffic's lag and at a queue's.

    Two halves of the fleet are compared, since one vehicle on both roads shows its driver and not the traffic.
    """
    places = day.window.places
    one, other = (_by_stretch(day, evidence.only(evidence.fold % 2 == half)) for half in (0, 1))
    ends = {"upstream": places.joins.upstream, "segment": places.joins.downstream}
    before, after = (places.stretch[end] for end in ends.values())
    drive, queue = join_lags(places, day.usual.pace, day.window.step_s)
    parts = []
    for lag in (drive, -np.maximum(queue, 1)):
        n, products, *squares = _moments(one, other, before, after, lag) + _moments(other, one, before, after, lag)
        correlation = products / np.sqrt(np.maximum(squares[0] * squares[1], 1e-12))
        parts.append(pl.DataFrame(ends | {"lag_intervals": lag, "correlation": correlation, "n_intervals": n}))
    found = pl.concat(parts).filter(pl.col("n_intervals") >= FEWEST_INTERVALS).cast({"n_intervals": pl.Int32})
    return found.sort("segment", "upstream", "correlation", "lag_intervals").unique(
        list(ends), keep="last", maintain_order=True
    )


def _by_stretch(day: Day, rows: Evidence) -> Sums:
    places, usual_s = day.window.places, rows.distance_m * day.pace_of(rows)
    return add_up(places.stretch[rows.segment], rows.interval, rows.time_s, usual_s, len(places.pass_m))[0]


def _moments(early: Sums, late: Sums, before: Array, after: Array, lag: Array) -> Array:
    """Counts, products and squares of the departures from the usual time. Roots tame the long waits."""
    join, entry = spread(early.start, before)
    taken_s, usual_s = faded(late, Fading(0.0, False), after[join], early.at[entry] + lag[join])
    join, entry, taken_s, usual_s = (values[taken_s > 0] for values in (join, entry, taken_s, usual_s))
    x, y = np.sqrt(early.found[entry]) - np.sqrt(early.expected[entry]), np.sqrt(taken_s) - np.sqrt(usual_s)
    return np.array([np.bincount(join, values, len(lag)) for values in (None, x * y, x * x, y * y)], float)
