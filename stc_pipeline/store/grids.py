"""Read a table with a row for every segment and interval into arrays, whatever the order of its rows."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import numpy.typing as npt
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.errors import StcError
from stc_pipeline.store.partitions import Store

Values = npt.NDArray[np.float32]


def read_grid(
    store: Store, grid: DayGrid, ids: pl.Series, columns: Sequence[str], rows: range | None = None
) -> list[Values]:
    """[interval, segment] for each column of completed_speeds, for the intervals `rows` and the segments `ids`."""
    if store.read_record("completed_speeds", grid.day) is None:
        raise StcError(f"{grid.day} has not been built. `stc status` lists the days, and `stc run` builds them.")
    rows, n_found = range(grid.n_intervals) if rows is None else rows, 0
    found = [np.full((len(ids), len(rows)), np.nan, np.float32) for _ in columns]
    first_us, end_us = (grid.start_us + row * grid.interval_us for row in (rows.start, rows.stop))
    with store.reading("completed_speeds", grid.day) as file:
        for segment, since_us, parts in grid_rows(file, ids, first_us, end_us, columns):
            cells = segment * len(rows) + since_us // grid.interval_us
            for values, part in zip(found, parts, strict=True):
                values.ravel()[cells] = part
            n_found += len(cells)
    if n_found != len(rows) * len(ids):
        raise StcError(f"{grid.day} was built with another network, interval or time zone. Run `stc run` first.")
    return [values.T for values in found]


def grid_rows(
    path: Path, ids: pl.Series, first_us: int, end_us: int, columns: Sequence[str]
) -> Iterator[tuple[npt.NDArray[np.int64], npt.NDArray[np.int64], list[Values]]]:
    """The rows of those segments and times, in parts: places in `ids`, times from the first, and values."""
    place, sorted_ids = {name: at for at, name in enumerate(ids.to_list())}, ids.sort().to_list()
    last, numbers = None, np.empty(0, np.int64)
    with pq.ParquetFile(
        path, read_dictionary=["segment_id"], pre_buffer=False, page_checksum_verification=True
    ) as file:
        for group in range(file.num_row_groups):
            if not _may_hold(file.metadata.row_group(group), sorted_ids, first_us, end_us - 1):
                continue
            table = file.read_row_group(group, ["segment_id", "interval_start", *columns], use_threads=False)
            names = table["segment_id"].combine_chunks()
            if last is None or not names.dictionary.equals(last):
                last = names.dictionary
                numbers = np.array([place.get(name, -1) for name in last.to_pylist()], np.int64)
            segment = numbers[names.indices.to_numpy()]
            since_us = table["interval_start"].cast(pa.int64()).to_numpy() - first_us
            is_wanted = (segment >= 0) & (since_us >= 0) & (since_us < end_us - first_us)
            wanted = slice(None) if is_wanted.all() else is_wanted
            yield segment[wanted], since_us[wanted], [table[name].to_numpy()[wanted] for name in columns]


def _may_hold(group: pq.RowGroupMetaData, sorted_ids: list[str], first_us: int, last_us: int) -> bool:
    segments, times = group.column(0).statistics, group.column(1).statistics
    if times and times.has_min_max and (times.max_raw < first_us or times.min_raw > last_us):
        return False
    if segments and segments.has_min_max:
        return bisect_left(sorted_ids, segments.min) < bisect_right(sorted_ids, segments.max)
    return True
