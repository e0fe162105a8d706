"""Parquet files."""

import json
from collections.abc import Iterator

import polars as pl
import pyarrow as pa
import pyarrow.parquet

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import NotTraces
from stc_pipeline.traces.formats.streams import Member
from stc_pipeline.traces.formats.table import BATCH_ROWS, TraceTable
from stc_pipeline.traces.inference.columns import Roles


def open_parquet(member: Member, settings: TraceSettings | None = None) -> Iterator[TraceTable]:
    file = pyarrow.parquet.ParquetFile(member.stream, pre_buffer=False, buffer_size=1 << 20)
    names = _flat(file.schema_arrow.empty_table()).column_names

    def read(roles: Roles) -> Iterator[pl.DataFrame]:
        for batch in file.iter_batches(BATCH_ROWS, columns=sorted({names[index] for index in roles.values()})):
            table = _flat(pa.Table.from_batches([batch]))
            frame = pl.DataFrame({role: pl.Series(table[names[index]]) for role, index in roles.items()})
            # Old writers store text as bytes, but a position in bytes is WKB.
            text = pl.selectors.by_dtype(pl.Categorical, pl.Binary) - pl.selectors.matches("^(lon|lat)$")
            yield frame.with_columns(text.cast(pl.String))

    geo = json.loads((file.metadata.metadata or {}).get(b"geo", b"{}"))
    about = geo.get("columns", {}).get(geo.get("primary_column"), {})
    if (kinds := about.get("geometry_types")) and not any("Point" in kind for kind in kinds):
        raise NotTraces(member.name, "it holds lines or areas, not points", "Give a point with its time for each fix")
    crs = json.dumps(about["crs"]) if isinstance(about.get("crs"), dict) else about.get("crs")
    if file.metadata.num_rows:
        yield TraceTable("Parquet", names, read, geometry=geo.get("primary_column"), crs=crs)


def _flat(table: pa.Table) -> pa.Table:
    """Nested fields become columns with names such as `position.lat`."""
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table
