"""Lists of rows by key, kept in one array: key k has the rows from `start[k]` up to `start[k + 1]`."""

import numpy as np

from stc_pipeline.core.compiled import Array


def spread(start: Array, keys: Array) -> tuple[Array, Array]:
    """For each key, every row from `start[key]` up to `start[key + 1]`: the key's place among `keys`, and the row."""
    count = start[keys + 1] - start[keys]
    owner = np.repeat(np.arange(len(keys)), count)
    return owner, np.arange(len(owner)) + (start[keys] - np.cumsum(count) + count)[owner]


def within_ranges(first: Array, last: Array, n_rows: int) -> Array:
    """Whether each row lies in any of the ranges from `first` to `last`, which include their ends.

    >>> within_ranges(np.array([1, 2]), np.array([2, 3]), 5).tolist()
    [False, True, True, True, False]
    """
    edges = np.bincount(first, minlength=n_rows + 1) - np.bincount(last + 1, minlength=n_rows + 1)
    return np.asarray(np.cumsum(edges[:n_rows]) > 0)
