"""Which of a day's stored records are carried over when the day is read again."""

from collections.abc import Callable, Iterable, Iterator
from datetime import date, timedelta

import polars as pl
import pyarrow.parquet as pq

from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.errors import InputError
from stc_pipeline.retention.replacing import not_replaced
from stc_pipeline.store.partitions import RAW, BuildRecord, Store
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.traces.cache.loading import records_of
from stc_pipeline.traces.cache.staged import Staged

RECORD = ["vehicle_id", "recorded_at"]


def stored_records(store: Store, day: date) -> pl.DataFrame:
    """With every column of today's raw_traces."""
    with store.reading(RAW, day) as file:
        rows = pl.DataFrame(pq.ParquetFile(file, page_checksum_verification=True).read())
    return pl.concat([pl.DataFrame(TABLES[RAW].arrow_schema.empty_table()), rows], how="diagonal")


def records_missing_from_files(
    store: Store,
    staged: Staged,
    built: BuildRecord,
    grid: DayGrid,
    is_withdrawn: Callable[[str | None], bool],
    is_same_clock: bool,
) -> pl.DataFrame | None:
    """The stored records to carry over, in their order. Some may have a twin among the rows of another file.

    `is_withdrawn` says whether a file that has gone takes its records with it.
    """
    day = grid.day
    rows = stored_records(store, day)
    rows = rows.filter(~pl.col("trace_digest").is_in(list(staged.digests_for(day))).fill_null(False))
    kept = [rows.clear()]
    for (name,), stored in rows.group_by("trace_file"):
        # Release 0.2.0 noted only a digest of the day's file names.
        names = staged.files(day) if name is None and built.stats.get("file_names") == staged.names_digest(day) else []
        if names := [name] if name in staged.digests else names:
            days = staged.feeds_by_day(names)
            near = [feed for other, feeds in days.items() if abs(other - day) <= timedelta(1) for feed in feeds]
            kept.append(not_replaced(stored, records_of(near), grid.end_us, is_same_clock))
        elif not is_withdrawn(name):
            kept.append(stored)
    found = pl.concat(kept).sort(RECORD)
    return found if len(found) else None


def with_carried(chunks: Iterable[pl.DataFrame], carried: pl.DataFrame | None) -> Iterator[pl.DataFrame]:
    """Chunks of whole vehicles, with the carried records among them and marked `is_carried`. None comes twice."""
    for chunk in chunks:
        chunk = chunk.with_columns(is_carried=False)
        if carried is not None and len(chunk):
            cut = carried["vehicle_id"].search_sorted(chunk["vehicle_id"][-1], "right")
            theirs, carried = carried[:cut].join(chunk, on=RECORD, how="anti"), carried[cut:]
            chunk = pl.concat([chunk, theirs.with_columns(is_carried=True)], how="diagonal").sort(RECORD)
        yield chunk
    if carried is not None:
        yield carried.with_columns(is_carried=True)


def carried_rejects(store: Store, staged: Staged, day: date, files: set[str | None]) -> pl.DataFrame:
    """The stored rejections of those of `files` that give the day no rows now. None stands for any file."""
    rows = pl.DataFrame(TABLES["rejected_records"].arrow_schema.empty_table())
    if files and store.read_record("rejected_records", day):
        try:
            rows = store.read("rejected_records", day)
        except InputError:  # they are only a log, and must not keep the records from being mended
            return rows
    is_theirs = pl.lit(None in files) | pl.col("source_file").is_in(list(files - {None}))
    return rows.filter(is_theirs, ~pl.col("source_file").is_in(staged.files(day)))
