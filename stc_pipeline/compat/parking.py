"""Release 0.1.0 said only whether a stop was parking, and not why."""

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.matching.parking import ENDLESS_S, own_reasons
from stc_pipeline.network.graph import Graph

ALWAYS_PARKED_S = ENDLESS_S


def parked_stops(graph: Graph, stops: pl.DataFrame, flowing: Array, parked_after_s: float) -> Array:
    return np.asarray(own_reasons(graph, stops, flowing, parked_after_s) >= 0)
