"""Positions in one column of points, as GeoParquet, GeoPandas and PostGIS write them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.traces.formats.table import TraceTable
from stc_pipeline.traces.inference.columns import Roles, plain, rank

_NAMES = ("geometry", "geom", "thegeom", "wkt", "wkbgeometry", "point")


def with_point_columns(table: TraceTable, settings: TraceSettings) -> TraceTable:
    """In a table without a longitude, a column of points stands as two, such as `geometry.lon` and `geometry.lat`."""
    source = next((index for index, name in enumerate(table.names) if plain(name) in _NAMES), None)
    if source is None or any(rank(name, "lon") is not None for name in table.names):
        return table
    x_name, y_name = (f"{table.names[source]}.{axis}" for axis in ("lon", "lat"))
    if settings.lon_column not in (None, x_name, y_name):
        return table

    def read(roles: Roles) -> Iterator[pl.DataFrame]:
        for batch in table.read(roles | {"lon": source, "lat": source}):
            x, y = _coordinates(batch["lon"])
            yield batch.with_columns(lon=x, lat=y) if roles["lon"] == source else batch.with_columns(lon=y, lat=x)

    names = [*table.names, y_name]
    names[source] = x_name
    return replace(table, names=names, read=read)


def _coordinates(column: pl.Series) -> tuple[pl.Series, pl.Series]:
    """From WKB, or from text that holds WKT, EWKT or hexadecimal WKB; NaN where there is no point."""
    import shapely  # most traces do without it

    if column.dtype == pl.Binary:
        points = shapely.from_wkb(column.to_numpy(), on_invalid="ignore")
    else:
        text = column.cast(pl.String).str.strip_chars().str.replace(r"^(?i:SRID=\d+;)|^\\x", "")
        is_hex = text.str.contains(r"^[0-9A-Fa-f]+$").fill_null(False).to_numpy()
        values = text.to_numpy()
        points = np.full(len(values), None, object)
        points[is_hex] = shapely.from_wkb(values[is_hex], on_invalid="ignore")
        points[~is_hex] = shapely.from_wkt(values[~is_hex], on_invalid="ignore")
    points[shapely.is_empty(points)] = None
    return pl.Series(shapely.get_x(points)), pl.Series(shapely.get_y(points))
