"""Which of a day's stored records are carried over when the day is read again.

A file's rows replace the stored rows in its own range of time. Any other stored record is the only copy, and stays.
"""

from collections.abc import Iterable, Iterator
from datetime import date, timedelta

import polars as pl
import pyarrow.parquet as pq

from stc_pipeline.core.errors import InputError
from stc_pipeline.store.partitions import RAW, BuildRecord, Store
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.traces.cache.spans import records_of, span_us
from stc_pipeline.traces.cache.staged import Staged

RECORD = ["vehicle_id", "recorded_at"]
TIME_US = pl.col("recorded_at").dt.epoch("us")
# No time zone is further from another than a day, and a fleet may drive the very same way on the next.
LONGEST_SHIFT_US = 20 * 3_600_000_000


def records_missing_from_files(
    store: Store, staged: Staged, built: BuildRecord, day: date, is_old: bool, is_same_clock: bool
) -> pl.DataFrame | None:
    """The stored records to carry over, in their order. Some may have a twin among the rows of another file."""
    with store.reading(RAW, day) as file:
        rows = pl.DataFrame(pq.ParquetFile(file, page_checksum_verification=True).read())
    empty = pl.DataFrame(TABLES[RAW].arrow_schema.empty_table())
    rows = pl.concat([empty, rows], how="diagonal").with_row_index("order")
    rows = rows.filter(~pl.col("trace_digest").is_in(list(staged.digests_for(day))).fill_null(False))
    kept = [rows.clear()]
    for (name,), stored in rows.group_by("trace_file"):
        # Release 0.2.0 noted only a digest of the day's file names.
        names = staged.files(day) if name is None and built.stats.get("file_names") == staged.names_digest(day) else []
        names = [name] if name in staged.digests else names
        span, stored = _replaced_span(staged, names, day, stored, is_same_clock)
        if span is None:
            kept.append(stored if is_old else stored.clear())
        elif is_old:
            kept.append(stored.filter(~TIME_US.is_between(*span)))
        elif span[1] > stored.select(TIME_US.max()).item():  # a rolling export, whose window has moved on
            kept.append(stored.filter(span[0] > TIME_US))
    found = pl.concat(kept).sort("order").drop("order")
    return found if len(found) else None


def _replaced_span(
    staged: Staged, names: list[str], day: date, stored: pl.DataFrame, is_same_clock: bool
) -> tuple[tuple[int, int] | None, pl.DataFrame]:
    """The time that the files cover, by the clock of the records that were stored from them; and those records.

    Records whose place and time are still in the files are left out, since they may lie outside that time as strays.
    """
    if not (days := staged.feeds_by_day(names)):
        return None, stored
    near = records_of([feed for other, feeds in days.items() if abs(other - day) <= timedelta(1) for feed in feeds])
    # An export may have been corrected by some hours. The places that both versions have just once tell by how many.
    once = [rows.unique(["lon", "lat"], keep="none") for rows in (near, stored.select("lon", "lat", was_us=TIME_US))]
    shifts = once[0].join(once[1], on=["lon", "lat"]).select(pl.col("time_us") - pl.col("was_us")).to_series()
    shifts = shifts.filter(shifts.abs() < LONGEST_SHIFT_US)
    commonest = shifts.value_counts(sort=True).row(0) if len(shifts) else (0, 0)
    is_known = commonest[1] > max(len(shifts) / 2, 1)
    if not (is_known or is_same_clock):
        return None, stored
    first_us, last_us = span_us(list(days.values()))
    shift_us = commonest[0] if is_known else 0
    others = stored.join(
        near, left_on=[TIME_US + shift_us, "lon", "lat"], right_on=["time_us", "lon", "lat"], how="anti"
    )
    return (first_us - shift_us, last_us - shift_us), others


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
