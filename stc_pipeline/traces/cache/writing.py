"""Parsing a source into its copy: one Parquet file, in which the rows of each part and day are a numbered block."""

from collections.abc import Iterable, Iterator
from datetime import date
from itertools import count, groupby, pairwise
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from stc_pipeline.config.traces import KEPT, TraceSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.traces.cache.manifest import UNDATED, DayRows, Layout, Part
from stc_pipeline.traces.cleaning.motion import measure_motion
from stc_pipeline.traces.inference.units import Motion
from stc_pipeline.traces.inference.zones import local_days
from stc_pipeline.traces.normalising import LABELS
from stc_pipeline.traces.reader import read_source
from stc_pipeline.traces.reading import Reading
from stc_pipeline.traces.rows import COLUMNS, NO_DAY, OPTIONAL_COLUMNS, Rows, concat
from stc_pipeline.traces.sources import polled_day

RUN_ROWS = 1_000_000
GROUP_ROWS = 100_000


def write_source(
    path: Path, name: str, settings: TraceSettings, timezone: str, out: IO[bytes], first_day: date = date.min
) -> list[Part]:
    parts: list[Part] = []
    numbers = OPTIONAL_COLUMNS | {"block": "int32"}
    texts = dict.fromkeys([*LABELS, *(KEPT + name for name in settings.kept)], "string")
    schema = pa.schema((COLUMNS | numbers | texts).items())
    options = {"compression": "lz4", "use_dictionary": ["vehicle", *numbers, *texts], "write_statistics": ["time_us"]}
    with pq.ParquetWriter(out, schema, store_schema=False, **options) as writer:
        for rows in runs(_blocks(path, name, settings, timezone, first_day, parts), GROUP_ROWS):
            columns = {name: np.zeros(len(rows), kind) for name, kind in numbers.items()}
            columns |= dict.fromkeys(texts, pa.nulls(len(rows), pa.string()))
            columns |= {column.name: column.to_arrow() for column in rows.to_frame()}
            writer.write_table(pa.table(columns, schema), GROUP_ROWS)
    return parts


def _blocks(
    path: Path, name: str, settings: TraceSettings, timezone: str, first_day: date, parts: list[Part]
) -> Iterator[Rows]:
    """The source's rows with their `block`. What is learnt of its tables is added to `parts`."""
    numbers = count()
    for reading, batches in groupby(read_source(path, name, settings, timezone), key=lambda batch: batch[0]):
        # The replies of an hour are one part, so that the manifest does not grow with their number.
        is_alike = parts and (parts[-1].vehicle, parts[-1].named_unit) == (reading.vehicle, reading.named_unit)
        joins = is_alike and polled_day(name)
        days: dict[str, DayRows] = dict(parts[-1].days) if joins else {}
        motion = Motion()
        for run in runs(rows for _, rows in batches):
            for index, (day, rows) in enumerate(_by_day(run, timezone)):
                if day != UNDATED and day < str(first_day):
                    continue
                extras = [name for name in (*rows.columns, *rows.texts) if name not in COLUMNS]
                times = int(rows["time_us"].min()), int(rows["time_us"].max())
                found = DayRows(rows.digest(), next(numbers), len(rows), *times, extras)
                days[day] = days[day].plus(found) if day in days else found
                yield rows.replace(block=np.full(len(rows), days[day].block, np.int32))
                if day != UNDATED and (index < 3 or len(rows) >= 1000):
                    motion = motion.plus(measure_motion(rows))
        check_one_vehicle(reading, motion)
        if not days:
            continue
        layout = Layout(reading.names, reading.has_header) if reading.format.endswith("text") else None
        about = (reading.vehicle, reading.n_speeds > 0, reading.named_unit, motion, reading.warnings)
        part = Part(reading.name, *about, days, layout)
        parts.append(parts.pop().followed_by(part) if joins else part)


def check_one_vehicle(reading: Reading, motion: Motion) -> None:
    if reading.vehicle is not None and motion.n_jumps > max(0.3 * motion.n_steps, 4):
        cause = "no column of vehicle ids was found, but the positions jump about as those of several vehicles do"
        columns = ", ".join(map(repr, reading.names[:30]))
        raise InputError(reading.name, cause, f"Set traces.vehicle_column to the name or position of one of {columns}")


def runs(batches: Iterable[Rows], run_rows: int | None = None) -> Iterator[Rows]:
    held: list[Rows] = []
    size = 0
    for batch in batches:
        held.append(batch)
        size += len(batch)
        if size >= (run_rows or RUN_ROWS):
            yield concat(held)
            held, size = [], 0
    if size:
        yield concat(held)


def _by_day(run: Rows, timezone: str) -> Iterator[tuple[str, Rows]]:
    days = local_days(run["time_us"], timezone)
    order = run.by_vehicle()
    if days.min() < days.max():
        order = order[np.argsort(days[order], kind="stable")]
    run, days = run.take(order), days[order]
    for start, end in pairwise([0, *(np.flatnonzero(np.diff(days)) + 1).tolist(), len(days)]):
        day = UNDATED if days[start] == NO_DAY else date.fromordinal(days[start]).isoformat()
        rows = run.take(slice(start, end))
        yield day, _anonymous(rows) if day == UNDATED else rows


def _anonymous(rows: Rows) -> Rows:
    """Rows without a time belong to no day that could be forgotten, so nothing personal is kept of them."""
    return Rows(pl.Series([""]), rows.columns | {name: np.zeros_like(rows[name]) for name in ("vehicle", "lon", "lat")})
