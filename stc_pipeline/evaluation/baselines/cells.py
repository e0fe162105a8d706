"""The cells that a method is asked for."""

from typing import NamedTuple

from stc_pipeline.core.compiled import Array


class CellIndex(NamedTuple):
    """Indexes an array of [interval, segment]."""

    interval: Array
    segment: Array
