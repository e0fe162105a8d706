"""Weights for the links of a plain matrix, from how its columns have moved together."""

import numpy as np
import scipy

from stc_pipeline.core.compiled import Array, kernel
from stc_pipeline.stc.matrix.neighbours import MOST_NEIGHBOURS, Links, Neighbours, strongest
from stc_pipeline.stc.published.correlation import correlate

# Trends slower than this many intervals are taken out. Quick changes find the neighbour that bridges a short gap,
# slow ones those that carry a long one.
QUICK, SLOW = 6, 24
# A correlation is believed by half at this many shared intervals; until then all links count alike.
PRIOR_INTERVALS, USUAL_CORRELATION = 20, 0.3


def learn_links(days: Array, links: Array) -> Links:
    """`days` is [day, interval, segment]. The two closest neighbours each speak alone, the others as groups."""
    n_segments = days.shape[2]
    upstream, segment, lag = links.T
    # Queues grow backwards, so each link also serves its upstream end, without the lag.
    both = np.concatenate([np.c_[segment, upstream, lag], np.c_[upstream, segment, np.zeros_like(lag)]])
    segment, other, lag = both[np.unique(both[:, 0] * n_segments + both[:, 1], return_index=True)[1]].T.copy()

    def ranked(trend: int, most: int) -> Neighbours:
        correlation, count = _correlations(_without_trend(days, trend), segment, other, lag)
        likeness = (correlation * count + USUAL_CORRELATION * PRIOR_INTERVALS) / (count + PRIOR_INTERVALS)
        best = strongest(segment, other, lag, np.maximum(likeness, 0.02) ** 4, n_segments, most)
        # The closest neighbour keeps the square of its correlation; the others fall off faster.
        return best._replace(weight=best.weight / np.sqrt(best.weight[:, :1] + np.float32(1e-12)))

    quick = ranked(QUICK, 2 + MOST_NEIGHBOURS)
    places = (slice(0, 1), slice(1, 2), slice(2, None))
    groups = (Neighbours(*(np.ascontiguousarray(part[:, place]) for part in quick)) for place in places)
    return (*groups, ranked(SLOW, MOST_NEIGHBOURS))


def _without_trend(days: Array, trend: int) -> Array:
    """[segment, interval]"""
    series = np.ascontiguousarray(days.reshape(-1, days.shape[2]).T)
    is_seen = (~np.isnan(series)).astype(np.float32)
    total, weight = (
        scipy.ndimage.gaussian_filter1d(part, trend, truncate=3) for part in (np.nan_to_num(series), is_seen)
    )
    return np.asarray(series - total / np.maximum(weight, 1e-6), np.float32)


@kernel
def _correlations(series: Array, segment: Array, other: Array, lag: Array) -> tuple[Array, Array]:
    correlation, count, n = np.zeros(len(lag)), np.zeros(len(lag)), series.shape[1]
    for link in range(len(lag)):
        shift = min(lag[link], n)
        value, shared = correlate(series[other[link], : n - shift], series[segment[link], shift:])
        if not np.isnan(value):
            correlation[link], count[link] = value, shared
    return correlation, count
