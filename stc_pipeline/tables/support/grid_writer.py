"""How completed_speeds and predicted_speeds are laid out.

A row group is a few thousand segments, in the order of their ids, over a few hours. So a query for one segment, or for
one time, reads few groups. Within it each segment's intervals follow each other, since their speeds are alike.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.result import SOURCES
from stc_pipeline.store.partitions import PartitionWriter
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables.support.builder import TableBuild

GROUP_SEGMENTS, GROUP_ROWS, BLOCK_CELLS = 2048, 100_000, 1_200_000
# Estimates are kept to a tenth of a km/h, and the ends of their band, rounded outwards, to a half.
STEPS_PER_KMH, BAND_STEPS_PER_KMH = 10, 2
NAMES = pa.dictionary(pa.int32(), pa.string())


class Block(NamedTuple):
    """Arrays of [segment, interval], for some segments in the order of their ids."""

    table: str
    segments: Array
    columns: dict[str, Array | None]


def blocks_of(segments: Array, id_ranks: Array, n_intervals: int) -> Iterator[Array]:
    ordered = segments[np.argsort(id_ranks[segments])]
    size = max(BLOCK_CELLS // n_intervals // GROUP_SEGMENTS, 1) * GROUP_SEGMENTS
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


def write_grids(build: TableBuild, blocks: Iterable[Block]) -> None:
    counts = np.zeros(len(SOURCES), int)
    with (
        build.writer("predicted_speeds", coded_schema("predicted_speeds")) as predicted,
        build.writer("completed_speeds", coded_schema("completed_speeds")) as completed,
    ):
        for table, segments, columns in blocks:
            out = completed if table == "completed_speeds" else predicted
            write_cells(build.network.roads.ids.gather(segments), build.grid.starts_us(), columns, out)
            if out is completed:
                counts += [np.count_nonzero(columns["source"] == code) for code in range(len(SOURCES))]
        completed.stats.update(
            {f"{name}_share": count / counts.sum() for name, count in zip(SOURCES, counts, strict=True)}
        )


def coded_schema(table: str) -> pa.Schema:
    """Text is handed over as codes, which spares looking up every row. The file's types are the same."""
    return pa.schema(
        (field.name, NAMES if field.type == pa.string() else field.type) for field in TABLES[table].arrow_schema
    )


def write_cells(
    segment_ids: pl.Series, starts: Array, columns: Mapping[str, Array | pa.Scalar | None], out: PartitionWriter
) -> None:
    """A column is an array of [segment, interval], in which NaN is NULL, or one value for all rows."""
    for first in range(0, len(segment_ids), GROUP_SEGMENTS):
        rows = slice(first, first + GROUP_SEGMENTS)
        ids = segment_ids[rows].to_arrow().cast(pa.string())
        span = GROUP_ROWS // len(ids)
        for times in (slice(at, at + span) for at in range(0, len(starts), span)):
            codes = np.repeat(np.arange(len(ids), dtype=np.int32), len(starts[times]))
            group = {
                "segment_id": pa.DictionaryArray.from_arrays(codes, ids, safe=False),
                "interval_start": pa.array(np.tile(starts[times], len(ids)), pa.timestamp("us", "UTC")),
            }
            for name, values in columns.items():
                if isinstance(values, np.ndarray):
                    group[name] = pa.array(values[rows, times].ravel(), from_pandas=True)
                else:
                    group[name] = pa.repeat(values, len(codes))
            if "source" in group:
                group["source"] = pa.DictionaryArray.from_arrays(group["source"].cast(pa.int32()), SOURCES, safe=False)
            out.write(pa.table(group))
