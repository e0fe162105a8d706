"""A day's estimates, a block of segments at a time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.stages.network import Network

# A block is a whole number of groups, each of which the store keeps together.
GROUP_SEGMENTS, BLOCK_CELLS = 2048, 1_200_000
# Estimates are kept to a tenth of a km/h, and the ends of their band, rounded outwards, to a half.
STEPS_PER_KMH, BAND_STEPS_PER_KMH = 10, 2


class Block(NamedTuple):
    """Arrays of [segment, interval], for some segments in the order of their ids."""

    table: str
    segments: Array
    columns: dict[str, Array | None]


def blocks_of(network: Network, grid: DayGrid) -> Iterator[Array]:
    ordered = np.argsort(network.id_ranks)
    size = max(BLOCK_CELLS // grid.n_intervals // GROUP_SEGMENTS, 1) * GROUP_SEGMENTS
    return (ordered[first : first + size] for first in range(0, len(ordered), size))


def round_speeds(speeds: Iterable[Array], low: Array | None, high: Array | None, chance: Array | None) -> None:
    """In place. Finer digits would only fill the disk."""
    ends = (low, BAND_STEPS_PER_KMH, np.floor), (high, BAND_STEPS_PER_KMH, np.ceil)
    for values, steps, rounding in (
        *((values, STEPS_PER_KMH, np.rint) for values in speeds),
        *ends,
        (chance, 100, np.rint),
    ):
        if values is not None:
            values *= steps
            rounding(values, out=values)
            values /= steps


def completed_block(
    segments: Array,
    kmh: Array,
    source: Array,
    low: Array | None = None,
    high: Array | None = None,
    jam_probability: Array | None = None,
) -> Block:
    """It rounds the arrays in place, as does `predicted_block`."""
    round_speeds([kmh], low, high, jam_probability)
    columns = {"speed_kmh": kmh, "speed_low_kmh": low, "speed_high_kmh": high, "source": source}
    return Block("completed_speeds", segments, columns | {"jam_probability": jam_probability})


def predicted_block(segments: Array, kmh: Array) -> Block:
    round_speeds([kmh], None, None, None)
    return Block("predicted_speeds", segments, {"speed_kmh": kmh})
