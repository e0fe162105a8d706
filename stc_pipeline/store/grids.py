"""Read a table with a row for every segment and interval into arrays, whatever the order of its rows."""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.errors import StcError
from stc_pipeline.store.partitions import Store


def read_grid(
    store: Store, grid: DayGrid, ids: pl.Series, columns: Sequence[str], rows: range | None = None
) -> list[npt.NDArray[np.float32]]:
    """[interval, segment] for each column of completed_speeds, for the intervals `rows` and the segments `ids`."""
    rows, known = range(grid.n_intervals) if rows is None else rows, pl.Enum(ids)
    found = [np.full((len(rows), len(ids)), np.nan, np.float32) for _ in columns]
    first_us, last_us = (grid.start_us + row * grid.interval_us for row in (rows[0], rows[-1]))
    path, n_found, sorted_ids = store.path("completed_speeds", grid.day), 0, ids.sort()
    if store.read_record("completed_speeds", grid.day) is None:
        raise StcError(f"{grid.day} has not been built. `stc status` lists the days, and `stc run` builds them.")
    with pq.ParquetFile(path, read_dictionary=["segment_id"], pre_buffer=False) as file:
        for group in range(file.num_row_groups):
            if not _may_hold(file.metadata.row_group(group), sorted_ids, first_us, last_us):
                continue
            table = file.read_row_group(group, ["segment_id", "interval_start", *columns], use_threads=False)
            names = table["segment_id"].combine_chunks()
            numbers = pl.Series(names.dictionary).cast(known, strict=False).to_physical().cast(pl.Int64).fill_null(-1)
            segment = numbers.to_numpy()[names.indices.to_numpy()]
            since_us = table["interval_start"].cast(pa.int64()).to_numpy() - first_us
            wanted = np.flatnonzero((segment >= 0) & (since_us >= 0) & (since_us <= last_us - first_us))
            cells = since_us[wanted] // grid.interval_us * len(ids) + segment[wanted]
            for values, name in zip(found, columns, strict=True):
                values.ravel()[cells] = table[name].to_numpy()[wanted]
            n_found += len(wanted)
    if n_found != len(rows) * len(ids):
        raise StcError(f"{grid.day} was built with another network, interval or time zone. Run `stc run` first.")
    return found


def _may_hold(group: pq.RowGroupMetaData, sorted_ids: pl.Series, first_us: int, last_us: int) -> bool:
    segments, times = group.column(0).statistics, group.column(1).statistics
    if times and times.has_min_max and (times.max_raw < first_us or times.min_raw > last_us):
        return False
    if segments and segments.has_min_max:
        first, end = (
            sorted_ids.search_sorted(str(segments.min), "left"),
            sorted_ids.search_sorted(str(segments.max), "right"),
        )
        return first < end
    return True
