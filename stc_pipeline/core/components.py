"""Which things are joined, directly or through others."""

import numpy as np
import scipy

from stc_pipeline.core.compiled import Array


def components(n: int, first: Array, second: Array, connection: str = "weak") -> Array:
    """For each of n things, the number of its group. `first` and `second` are the ends of the links."""
    graph = scipy.sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(n, n))
    return np.asarray(scipy.sparse.csgraph.connected_components(graph, connection=connection)[1])
