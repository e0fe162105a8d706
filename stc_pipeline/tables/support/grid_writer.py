"""How completed_speeds and predicted_speeds are laid out.

A row group is a few thousand segments, in the order of their ids, over a few hours. So a query for one segment, or for
one time, reads few groups. Within it each segment's intervals follow each other, since their speeds are alike.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from operator import call
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stc_pipeline.core.compiled import Array, ordered_map
from stc_pipeline.stc.result import SOURCES, Completion
from stc_pipeline.store.partitions import PartitionWriter
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables.support.builder import TableBuild

GROUP_SEGMENTS, GROUP_ROWS, BLOCK_CELLS = 2048, 100_000, 2_000_000
# Estimates are kept to a tenth of a km/h, and the ends of their band, rounded outwards, to a half.
STEPS_PER_KMH, BAND_STEPS_PER_KMH = 10, 2
NAMES = pa.dictionary(pa.int32(), pa.string())


class Block(NamedTuple):
    """Arrays of [segment, interval], for some segments in the order of their ids."""

    segments: Array
    completed: dict[str, Array | None]
    predicted: dict[str, Array | None]


def blocks_of(segments: Array, id_ranks: Array, n_intervals: int) -> Iterator[Array]:
    ordered = segments[np.argsort(id_ranks[segments])]
    size = max(BLOCK_CELLS // n_intervals // GROUP_SEGMENTS, 1) * GROUP_SEGMENTS
    return (ordered[first : first + size] for first in range(0, len(ordered), size))


def rounded_block(segments: Array, done: Completion, forecast: Array, jam_probability: Array | None = None) -> Block:
    """It rounds the arrays, of [interval, segment], in place."""
    for values, steps, rounding in (
        (done.speeds, STEPS_PER_KMH, np.rint),
        (forecast, STEPS_PER_KMH, np.rint),
        (jam_probability, 100, np.rint),
        (done.low, BAND_STEPS_PER_KMH, np.floor),
        (done.high, BAND_STEPS_PER_KMH, np.ceil),
    ):
        if values is not None:
            values *= steps
            rounding(values, out=values)
            values /= steps
    low, high, jam = (None if values is None else values.T for values in (done.low, done.high, jam_probability))
    completed = {"speed_kmh": done.speeds.T, "speed_low_kmh": low, "speed_high_kmh": high, "source": done.source.T}
    return Block(segments, completed | {"jam_probability": jam}, {"speed_kmh": forecast.T})


def write_grids(build: TableBuild, blocks: Iterable[Block]) -> None:
    counts = np.zeros(len(SOURCES), int)
    with (
        build.writer("predicted_speeds", _schema("predicted_speeds")) as predicted,
        build.writer("completed_speeds", _schema("completed_speeds")) as completed,
    ):
        for block in blocks:
            write = partial(partial, _write, build, block.segments)
            list(
                ordered_map(call, (write(block.completed, completed), write(block.predicted, predicted)), build.threads)
            )
            counts += [np.count_nonzero(block.completed["source"] == code) for code in range(len(SOURCES))]
        completed.stats.update(
            {f"{name}_share": count / counts.sum() for name, count in zip(SOURCES, counts, strict=True)}
        )


def _schema(table: str) -> pa.Schema:
    """Text is handed over as codes, which spares looking up every row. The file's types are the same."""
    return pa.schema(
        (field.name, NAMES if field.type == pa.string() else field.type) for field in TABLES[table].arrow_schema
    )


def _write(build: TableBuild, segments: Array, columns: dict[str, Array | None], out: PartitionWriter) -> None:
    starts = build.grid.starts_us()
    for first in range(0, len(segments), GROUP_SEGMENTS):
        rows = slice(first, first + GROUP_SEGMENTS)
        ids = build.network.roads.ids.gather(segments[rows]).to_arrow().cast(pa.string())
        span = GROUP_ROWS // len(ids)
        for times in (slice(at, at + span) for at in range(0, len(starts), span)):
            codes = np.repeat(np.arange(len(ids), dtype=np.int32), len(starts[times]))
            group = {
                "segment_id": pa.DictionaryArray.from_arrays(codes, ids, safe=False),
                "interval_start": pa.array(np.tile(starts[times], len(ids)), pa.timestamp("us", "UTC")),
            }
            for name, values in columns.items():
                group[name] = pa.nulls(len(codes)) if values is None else values[rows, times].ravel()
            if "source" in group:
                group["source"] = pa.DictionaryArray.from_arrays(group["source"].astype(np.int32), SOURCES, safe=False)
            out.write(pa.table(group))
