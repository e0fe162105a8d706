import numpy as np
import pytest

from stc_pipeline.network.upstream import index_pairs, upstream_pairs
from tests.scenes import avenue, streets


@pytest.fixture(scope="session")
def road():
    """Three segments of 400 m, end to end."""
    return streets(avenue(3, 400))


@pytest.fixture(scope="session")
def pairs(road):
    """In this order: s0 to s1, s1 to s2, s0 to s2."""
    found = index_pairs(upstream_pairs(road.graph, 2000.0), len(road))
    assert np.column_stack([found.upstream, found.segment]).tolist() == [[0, 1], [1, 2], [0, 2]]
    return found
