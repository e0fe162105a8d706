"""How completed_speeds and predicted_speeds are laid out.

A row group is a few thousand segments, in the order of their ids, over a few hours. So a query for one segment, or for
one time, reads few groups. Within it each segment's intervals follow each other, since their speeds are alike.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import polars as pl
import pyarrow as pa

from stc_pipeline.core.compiled import Array
from stc_pipeline.engine.pipeline import TableBuild
from stc_pipeline.stages.blocks import GROUP_SEGMENTS, Block
from stc_pipeline.stc.result import SOURCES
from stc_pipeline.store.partitions import PartitionWriter
from stc_pipeline.store.schemas import TABLES

GROUP_ROWS = 100_000
NAMES = pa.dictionary(pa.int32(), pa.string())


def write_grids(build: TableBuild, blocks: Iterable[Block]) -> None:
    counts, n_written = np.zeros(len(SOURCES), int), 0
    with (
        build.writer("predicted_speeds", coded_schema("predicted_speeds")) as predicted,
        build.writer("completed_speeds", coded_schema("completed_speeds")) as completed,
    ):
        for table, segments, columns in blocks:
            out = completed if table == "completed_speeds" else predicted
            write_cells(build.network.roads.ids.gather(segments), build.grid.starts_us(), columns, out)
            n_written += len(segments)
            build.report(n_written, 2 * len(build.network.roads))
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
