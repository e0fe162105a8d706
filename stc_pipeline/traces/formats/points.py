"""Positions in one column of points, as GeoParquet, GeoPandas and PostGIS write them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.traces.formats.table import TraceTable
from stc_pipeline.traces.inference.columns import Roles, is_point_column, is_swapped, plain, rank

# Two numbers, perhaps with a height after them, or the number of satellites in brackets.
_PAIR = r"^[(\[]?\s*([-+]?[\d.]+)\s*[,; ]\s*([-+]?[\d.]+)(?:\s*,\s*[-+]?[\d.]+)?\s*[)\]]?(?:\s*\(\d+\))?$"


def with_point_columns(table: TraceTable, settings: TraceSettings) -> TraceTable:
    """In a table without a longitude, a column of points stands as two, such as `geometry.lon` and `geometry.lat`."""
    # `Location` is often an address, so it comes last.
    named = [table.geometry, *sorted(filter(is_point_column, table.names), key=lambda name: "location" in plain(name))]
    source = next((table.names.index(name) for name in named if name in table.names), None)
    # Beside a declared geometry, a plain x is in a system that nobody has named.
    ranks = [found for name in table.names if (found := rank(name, "lon")) is not None]
    if source is None or any(found < 3 or table.names[source] != table.geometry for found in ranks):
        return table
    x_name, y_name = (f"{table.names[source]}.{axis}" for axis in ("lon", "lat"))
    if settings.given_column("lon") not in (None, x_name, y_name):
        return table
    added = len(table.names)

    def read(roles: Roles) -> Iterator[pl.DataFrame]:
        axes = {role: int(index == added) for role, index in roles.items() if index in (source, added)}
        is_reversed = None if settings.lon_column is None and table.crs is None else False
        for batch in table.read(roles | dict.fromkeys(axes, source)):
            pair = _coordinates(batch["lon"])
            if is_reversed is None:
                is_reversed = _is_latitude_first(*pair, plain(table.names[source]), settings)
            pair = pair[::-1] if is_reversed else pair
            yield batch.with_columns(pair[axis].alias(role) for role, axis in axes.items())

    names = [*table.names, y_name]
    names[source] = x_name
    return replace(table, names=names, read=read)


def _is_latitude_first(first: pl.Series, second: pl.Series, name: str, settings: TraceSettings) -> bool | None:
    """Some writers put it first even in WKT. None until there is a position to judge by."""
    if not (is_placed := first.is_finite() & (first != 0)).any():
        return None
    x, y = (float(np.median(axis.filter(is_placed).to_numpy())) for axis in (first, second))
    if is_swapped(y, x, settings):
        return False
    return is_swapped(x, y, settings) or name.startswith("lat")


def _coordinates(column: pl.Series) -> tuple[pl.Series, pl.Series]:
    """From WKB, or from text that holds WKT, EWKT or hexadecimal WKB; NaN where there is no point."""
    import shapely  # most traces do without it

    if column.dtype == pl.Binary:
        points = shapely.from_wkb(column.to_numpy(), on_invalid="ignore")
    else:
        text = column.cast(pl.String).str.strip_chars().str.replace(r"^(?i:SRID=\d+;)|^\\x", "")
        text = text.str.replace_all("['°]", "").str.replace(
            r"^(-?\d+),(\d+)\s*[;, ]\s*(-?\d+),(\d+)", "${1}.${2} ${3}.${4}"
        )
        text = text.str.replace(_PAIR, "POINT(${1} ${2})")
        text = text.set(~text.str.contains(r"^(?i:POINT)|^[0-9A-Fa-f]+$").fill_null(True), None)
        is_hex = text.str.contains(r"^[0-9A-Fa-f]+$").fill_null(False).to_numpy()
        values = text.to_numpy()
        points = np.full(len(values), None, object)
        points[is_hex] = shapely.from_wkb(values[is_hex], on_invalid="ignore")
        points[~is_hex] = shapely.from_wkt(values[~is_hex], on_invalid="ignore")
    points[shapely.is_empty(points)] = None
    return pl.Series(shapely.get_x(points)), pl.Series(shapely.get_y(points))
