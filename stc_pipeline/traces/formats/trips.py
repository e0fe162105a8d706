"""Rows that each hold a whole trip: a start, and a list of positions that lie one period apart."""

import re
from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.clock import US
from stc_pipeline.core.errors import InputError
from stc_pipeline.traces.formats.table import MALFORMED, TraceTable
from stc_pipeline.traces.inference.columns import POSITION_LIST, Roles, candidates, is_list_column, plain
from stc_pipeline.traces.inference.values import amounts
from stc_pipeline.traces.rows import OFFSET

_PERIOD = re.compile("(sampl(e|ing))?(period|interval)(in)?(s|secs?|seconds)|sampl(e|ing)(period|interval)")
# Names that have a role only in a row of a trip. Where positions are missing, the times of the others are not known.
_ROLES = {"time": "(trip)?start(ed)?(at|time|timestamp)?|departure(time)?", "estimated": "missingdata"}


def with_trips_unrolled(table: TraceTable, settings: TraceSettings, file: str) -> TraceTable:
    """The table with a row for each position, which stands in the list's column, and with its OFFSET from the start."""
    named = (index for index, name in enumerate(table.names) if is_list_column(name))
    lists = (index for index in named if _holds_lists(table, index, settings))
    if candidates(table.names, "lon", {}) or (source := next(lists, None)) is None:
        return table
    period = next((index for index, name in enumerate(table.names) if _PERIOD.fullmatch(plain(name))), None)
    if settings.period_s is None and period is None:
        cause = f"its column {table.names[source]!r} holds lists of positions, and nothing says how far apart in time"
        raise InputError(file, cause, "Set traces.period_s to the seconds between them, such as 15 for Porto's taxis")
    names, columns = list(table.names), list(range(len(table.names)))
    for role, pattern in _ROLES.items():
        for index, name in enumerate(table.names):
            if re.fullmatch(pattern, plain(name)) and not candidates(names, role, {}):
                names.append(f"{name}.{role}")
                columns.append(index)

    def read(roles: Roles) -> Iterator[pl.DataFrame]:
        own = {role: columns[index] for role, index in roles.items() if index != source} | {"list": source}
        for batch in table.read(own if period is None else own | {"period": period}):
            given_s = pl.Series(amounts(batch["period"])).fill_nan(None) if period is not None else None
            period_s = pl.when(pl.lit(given_s, pl.Float64) > 0).then(given_s).otherwise(settings.period_s)
            text = _as_text(batch["list"])
            points = text.str.extract_all(r"\[[^\[\]]+\]|null|None")
            is_cut = (points.list.len() > 0) & ~text.str.contains(r"(\]|null|None)\s*\]\s*$")
            was_malformed = batch.get_column(MALFORMED, default=False)
            batch = batch.with_columns(
                (period_s.is_null() | is_cut.fill_null(False) | was_malformed).alias(MALFORMED),
                list=points,
                period=period_s.fill_null(0),
            ).with_row_index("trip_number")
            batch = batch.explode("list", empty_as_null=True, keep_nulls=True)
            offset_us = pl.int_range(pl.len()).over("trip_number") * pl.col("period") * US
            yield batch.with_columns(
                offset_us.round().cast(pl.Int64).alias(OFFSET),
                **{role: pl.col("list") for role, index in roles.items() if index == source},
            ).drop("list", "period", "trip_number")

    return replace(table, names=names, read=read, geometry=names[source])


def _holds_lists(table: TraceTable, index: int, settings: TraceSettings) -> bool:
    """An empty column does if the settings expect trips."""
    batch = table.first_rows({"lon": index})
    column = pl.Series(dtype=pl.String) if batch is None else batch["lon"]
    if column.dtype not in (pl.String, pl.List, pl.Array):
        return False
    text = _as_text(column)
    return text.str.contains(POSITION_LIST).any() or (settings.period_s is not None and (text == "[]").all())


def _as_text(column: pl.Series) -> pl.Series:
    """As JSON writes a list. Parquet has lists of its own, and JSON's reader gives their numbers in quotes."""
    if column.dtype.is_nested():
        column = column.to_frame("a").to_struct().struct.json_encode().str.slice(len('{"a":')).str.strip_suffix("}")
    return column.str.replace_all("['\"]", "")
