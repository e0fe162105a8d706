"""Reading parsed copies. DuckDB finds the rows and sorts them, on disk if they do not fit in its memory."""

import glob
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

from stc_pipeline.core.errors import StcError
from stc_pipeline.store.atomic import scratch_folder
from stc_pipeline.store.catalog import OFFLINE, quote_text
from stc_pipeline.traces.cache.manifest import Feed, is_intact
from stc_pipeline.traces.cleaning.results import clean
from stc_pipeline.traces.rows import COLUMNS, NO_TIME, OPTIONAL_COLUMNS, REASON_NAMES, Reason, from_frame

LIMITS = {"memory_limit": "400MB", "threads": "2"}
BATCH_ROWS = 100_000


@contextmanager
def _session(feeds: Sequence[Feed]) -> Iterator[duckdb.DuckDBPyConnection]:
    """Its view `records` has the feeds' rows, and as their `source` a position in `feeds`."""
    paths = {path: number for number, path in enumerate(dict.fromkeys(map(_intact_path, feeds)))}
    files = ", ".join(quote_text(glob.escape(str(path))) for path in paths)
    wanted = pl.DataFrame({"file": [paths[f.path] for f in feeds], "block": [f.rows.block for f in feeds]})
    wanted = wanted.with_row_index("source").cast(pl.Int32).with_columns(prefix=pl.Series(f.prefix for f in feeds))
    columns = COLUMNS | {name: OPTIONAL_COLUMNS.get(name, "string") for feed in feeds for name in feed.rows.extras}
    # A copy that waits to be parsed again may lack a kept column. `union_by_name` would hold every file open for that.
    schema = ", ".join(
        f"{quote_text(name)}: {{name: {quote_text(name)}, type: '{kind}', default_value: null}}"
        for name, kind in (columns | {"block": "int32"}).items()
    )
    with (
        scratch_folder(feeds[0].path.parent) as spill,
        duckdb.connect(config={**OFFLINE, **LIMITS, "temp_directory": str(spill)}) as session,
    ):
        session.register("wanted", wanted.to_arrow())
        # The times only let DuckDB skip the other days of a long file.
        session.execute(f"""
            set enable_progress_bar = false;
            create view records as
            select source, prefix || vehicle as vehicle, copies.* exclude (vehicle, block)
            from read_parquet([{files}], hive_partitioning = false, schema = map {{{schema}}}) as copies
            join wanted on wanted.file = copies.file_index and wanted.block = copies.block
            where time_us between {min(f.rows.first_us for f in feeds)} and {max(f.rows.last_us for f in feeds)}""")
        yield session


def query(feeds: Sequence[Feed], sql: str) -> Iterator[pl.DataFrame]:
    """The result of a query of the feeds' `records`, in batches."""
    if feeds:
        with _session(feeds) as session:
            yield from map(pl.DataFrame, session.sql(sql).to_arrow_reader(BATCH_ROWS))


def _intact_path(feed: Feed) -> Path:
    if feed.mend and not is_intact(feed.path, feed.checksum):
        feed.mend()
        if not feed.path.exists():
            raise StcError(f"{feed.name}: it changed while its rows were being read. Run again.")
    return feed.path


def read_feeds(
    feeds: Sequence[Feed], cache: Path, max_speed_kmh: float, chunk_rows: int, span_us: tuple[int, int] | None = None
) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """Yield chunks of accepted and rejected rows. `span_us` limits them to a span of time, without its end.

    `cache` is not needed, since each feed has its path. It stays for callers of earlier releases.
    """
    within = "true"
    if span_us:
        feeds = [feed for feed in feeds if feed.rows.first_us < span_us[1] and feed.rows.last_us >= span_us[0]]
        within = f"time_us >= {span_us[0]} and time_us < {span_us[1]}"
    if not feeds:
        return
    files = pl.DataFrame(
        [(f.name, f.digest, f.kmh_per_unit, f.is_unit_forced, f.is_unit_given) for f in feeds],
        {"trace_file": str, "trace_digest": str, "kmh_per_unit": float, "is_forced": bool, "is_given": bool},
        orient="row",
    )
    kmh_per_unit, has_headings = files["kmh_per_unit"].to_numpy(), np.array([feed.has_headings for feed in feeds])
    limits = pl.Series([feed.max_speed_kmh or max_speed_kmh for feed in feeds])
    with _session(feeds) as session:
        # Sorting by the ids' ranks takes two thirds of the time of sorting by their text.
        session.execute("create type ids as enum (select distinct vehicle from records order by vehicle)")
        ids = session.sql("select unnest(enum_range(null::ids))").pl().to_series()
        ranked = session.sql(f"select * replace (enum_code(vehicle::ids) as vehicle) from records where {within}")
        batches = map(pl.DataFrame, ranked.order("vehicle, source, row").to_arrow_reader(BATCH_ROWS))
        for chunk in _whole_vehicles(batches, chunk_rows):
            # Fleets may differ in their limits. Each fleet's vehicles follow each other.
            runs = limits.gather(chunk["source"]).rle().struct.unnest()
            for (n_rows, limit), end in zip(runs.rows(), runs["len"].cum_sum(), strict=True):
                rows = from_frame(chunk[end - n_rows : end], ids)
                speed = (rows["speed"] * kmh_per_unit[rows["source"]]).astype(np.float32)
                heading = np.where(has_headings[rows["source"]], rows["heading"], np.float32("nan"))
                yield clean(rows.replace(speed=speed, heading=heading), files, limit)


def _whole_vehicles(batches: Iterable[pl.DataFrame], chunk_rows: int) -> Iterator[pl.DataFrame]:
    """Each chunk ends with the last vehicle that fits, or with the first if even that one does not."""
    held = pl.DataFrame()
    for batch in batches:
        held = held.vstack(batch)
        while len(held) > chunk_rows and (ids := held["vehicle"])[0] != ids[-1]:
            end = ids.search_sorted(ids[chunk_rows], "left") or ids.search_sorted(ids[0], "right")
            yield held[:end]
            held = held[end:]
    if len(held):
        yield held


def newest_time(feeds: Sequence[Feed], before_us: int) -> int | None:
    """The time of the newest row before an instant."""
    across = [feed for feed in feeds if feed.rows.first_us < before_us <= feed.rows.last_us]
    found = [batch.item() for batch in query(across, f"select max(time_us) from records where time_us < {before_us}")]
    return max([*found, *(feed.rows.last_us for feed in feeds if feed.rows.last_us < before_us)], default=None)


def read_undated(feeds: Iterable[Feed], future: Iterable[Feed] = ()) -> pl.DataFrame:
    """Rows that belong to no day, as rejected_records.

    Those in `feeds` that have a time lie outside the span of days.
    """
    frames = [pl.DataFrame(schema={"source_file": pl.String, "row_number": pl.Int64, "reason": pl.String})]
    for some, why in (([*feeds], Reason.OUTSIDE_SPAN), ([*future], Reason.FUTURE_TIME)):
        names = pl.Series([feed.name for feed in some])
        for rows in query(some, f"select source, row, if(time_us = {NO_TIME}, reason, {why}) as why from records"):
            files, reasons = names.gather(rows["source"]), REASON_NAMES.gather(rows["why"])
            frames.append(pl.DataFrame({"source_file": files, "row_number": rows["row"], "reason": reasons}))
    return pl.concat(frames).sort("source_file", "row_number")


def records_of(feeds: Sequence[Feed]) -> pl.DataFrame:
    """The time_us, lon, lat and vehicle_id of every row that has a time.

    The id is as the file spells it. In raw_traces, one that several operators share has the operator added.
    """
    empty = pl.DataFrame(schema={"time_us": pl.Int64, "lon": pl.Float64, "lat": pl.Float64, "vehicle_id": pl.String})
    sql = f"select time_us, lon, lat, vehicle as vehicle_id from records where time_us <> {NO_TIME}"
    return pl.concat([empty, *query(feeds, f"{sql} order by source, row")])
