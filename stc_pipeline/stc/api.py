"""`complete`: both methods behind one call on a matrix of speeds."""

import numpy as np
from numpy.typing import ArrayLike

from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.matrix.complete import complete_matrix
from stc_pipeline.stc.published.sweep import Problem, complete_published
from stc_pipeline.stc.result import Completion

METHODS = ("stc_plus", "stc")
# What the published method starts from when it knows nothing at all.
DEFAULT_FREE_FLOW_KMH = 50.0
HIGHEST_KMH = 1000.0


def complete(
    speeds: ArrayLike,
    links: ArrayLike,
    method: str = "stc_plus",
    intervals_per_day: int = 288,
    look_ahead: bool = True,
    *,
    free_flow_kmh: ArrayLike | None = None,
    history_days: int = 14,
    first_weekday: int | None = None,
    window: int = 12,
    min_neighbours: int = 4,
    threads: int = 0,
) -> Completion:
    """Fill every vacant cell. Measured cells come back as they are, and the inputs are left unchanged.

    speeds: [interval, segment] in km/h, NaN where vacant.
    links: [n, 3] integers: upstream column, column, lag in intervals. `stc` takes a column's links as nearest first.
    look_ahead: if false, interval n depends on nothing after n. `stc` never looks ahead.
    free_flow_kmh: one speed, or one for each column; by default it is taken from the speeds.
    history_days: other days that `stc_plus` learns each day from.
    first_weekday: of the first day, Monday being 0; by default `stc_plus` looks for the weekends in the speeds.
    window, min_neighbours: the paper's w and N_min, for `stc`.
    threads: 0 for one a core. The result does not depend on it.

    >>> complete([[50.0, 40.0], [48.0, np.nan]], [[0, 1, 0]], method="stc").speeds.tolist()
    [[50.0, 40.0], [48.0, 40.0]]
    """
    if method not in METHODS:
        raise ValueError(f"method is {method!r}; use 'stc_plus' or 'stc'.")
    for name, value, least in (
        ("intervals_per_day", intervals_per_day, 1),
        ("history_days", history_days, 0),
        ("first_weekday", first_weekday or 0, 0),
        ("window", window, 3),
        ("min_neighbours", min_neighbours, 1),
        ("threads", threads, 0),
    ):
        if not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"{name} is {value!r}; it must be a whole number of at least {least}.")
    matrix = _checked_speeds(speeds)
    rows = _checked_links(links, matrix.shape[1])
    free_flow = None if free_flow_kmh is None else _checked_free_flow(free_flow_kmh, matrix.shape[1])
    if not matrix.size:
        band = None if method == "stc" else matrix
        return Completion(matrix, np.empty(matrix.shape, np.uint8), band, band)
    if method == "stc":
        return complete_published(_published_problem(matrix, rows, free_flow, window, min_neighbours), threads)
    options = (bool(look_ahead), free_flow, history_days, first_weekday, threads)
    return complete_matrix(matrix, rows, int(intervals_per_day), *options)


def _checked_speeds(speeds: ArrayLike) -> Array:
    matrix = np.ma.filled(np.ma.asarray(speeds, np.float64), np.nan)
    if matrix.ndim != 2:
        raise ValueError(f"speeds has the shape {matrix.shape}; it must be [interval, segment].")
    if len(wrong := np.argwhere((matrix < 0) | (matrix > HIGHEST_KMH))):
        row, column = wrong[0]
        raise ValueError(f"speeds[{row}, {column}] is {matrix[row, column]}; give km/h, and NaN for a vacant cell.")
    return np.asarray(matrix)


def _checked_links(links: ArrayLike, n_segments: int) -> Array:
    rows = np.asarray(links, np.float64)
    if not rows.size:
        return np.empty((0, 3), np.int64)
    if rows.ndim != 2 or rows.shape[1] != 3:
        raise ValueError(f"links has the shape {rows.shape}; it must be [n, 3]: upstream column, column, lag.")
    is_right = (rows == np.rint(rows)) & (rows >= 0) & (rows < [n_segments, n_segments, np.inf])
    if not is_right.all():
        row = int(np.argmin(is_right.all(axis=1)))
        raise ValueError(
            f"links[{row}] is {rows[row].tolist()}; it must be two columns from 0 to {n_segments - 1}"
            " and a lag of 0 or more whole intervals."
        )
    rows = rows[rows[:, 0] != rows[:, 1]]  # a column is no neighbour of its own
    return np.asarray(np.minimum(rows, [np.inf, np.inf, np.iinfo(np.int32).max]), np.int64)


def _checked_free_flow(free_flow_kmh: ArrayLike, n_segments: int) -> Array:
    speeds = np.asarray(free_flow_kmh, np.float64)
    if speeds.shape not in ((), (n_segments,)) or not np.all((speeds >= 1) & (speeds <= HIGHEST_KMH)):
        raise ValueError(f"free_flow_kmh must be one speed of at least 1 km/h, or {n_segments} of them.")
    return np.full(n_segments, speeds)


def _published_problem(speeds: Array, links: Array, free_flow: Array | None, window: int, fewest: int) -> Problem:
    upstream, segment, lags = links[np.argsort(links[:, 1], kind="stable")].T.copy()
    if free_flow is None:
        # From the first interval alone, so that no speed depends on a later one.
        first = speeds[0][speeds[0] > 0]
        free_flow = np.full(speeds.shape[1], np.median(first) if len(first) else DEFAULT_FREE_FLOW_KMH)
    no_past = np.zeros(speeds.shape[1])
    lag_row = np.zeros(len(speeds), np.int64)
    return Problem(speeds, upstream, segment, lags[None], lag_row, free_flow, no_past, no_past, window, fewest)
