"""How alike the delays are on stretches that follow each other: the rows of pair_correlations."""

import math
from collections.abc import Iterable

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array, kernel
from stc_pipeline.stc.fleet.evidence import Evidence
from stc_pipeline.stc.fleet.places import join_lags
from stc_pipeline.stc.fleet.predict import Day
from stc_pipeline.stc.fleet.sums import Sums, add_up

# Any two values correlate perfectly.
FEWEST_INTERVALS = 3


def pass_correlations(day: Day, evidence: Iterable[Evidence]) -> pl.DataFrame:
    """For each join, the stronger of the correlations at traffic's lag and at a queue's.

    Two halves of the fleet are compared, since one vehicle on both roads shows its driver and not the traffic.
    """
    places = day.window.places
    one, other = _halves(day, evidence)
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


def _halves(day: Day, parts: Iterable[Evidence]) -> list[Sums]:
    """The seconds taken and usual, by stretch."""
    places, columns = day.window.places, []
    for rows in parts:
        usual_s = rows.distance_m * day.pace_of(rows)
        columns.append((rows.fold % 2, places.stretch[rows.segment], rows.interval, rows.time_s, usual_s))
    half, stretch, at, time_s, usual_s = map(np.concatenate, zip(*columns, strict=True))
    sides = (half == side for side in (0, 1))
    return [add_up(stretch[own], at[own], time_s[own], usual_s[own], len(places.pass_m))[0] for own in sides]


@kernel
def _moments(early: Sums, late: Sums, before: Array, after: Array, lag: Array) -> Array:
    """Counts, products and squares of the departures from the usual time. Roots tame the long waits."""
    moments = np.zeros((4, len(lag)))
    for join in range(len(lag)):
        other, end = late.start[after[join]], late.start[after[join] + 1]
        for entry in range(early.start[before[join]], early.start[before[join] + 1]):
            while other < end and late.at[other] < early.at[entry] + lag[join]:
                other += 1
            if other < end and late.at[other] == early.at[entry] + lag[join]:
                x = math.sqrt(early.found[entry]) - math.sqrt(early.expected[entry])
                y = math.sqrt(late.found[other]) - math.sqrt(late.expected[other])
                moments[0, join] += 1
                moments[1, join] += x * y
                moments[2, join] += x * x
                moments[3, join] += y * y
    return moments
