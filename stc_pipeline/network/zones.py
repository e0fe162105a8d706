"""The user's zones, and the length of each segment within each."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import shapely

from stc_pipeline.config.calendar import ZoneSettings
from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.network.formats.columns import find_column, named
from stc_pipeline.network.formats.files import format_of, unpacked
from stc_pipeline.network.formats.layers import read_layer
from stc_pipeline.network.geometry import to_wgs84
from stc_pipeline.network.roads import Array, Findings, lines_of

NAME_COLUMNS = (
    "name",
    "zone",
    "zonename",
    "district",
    "districtname",
    "neighbourhood",
    "neighborhood",
    "nhood",
    "ward",
)
SHORTEST_M = 0.5


def read_zones(path: Path, settings: ZoneSettings, max_unpacked_mb: int) -> tuple[pl.Series, Array]:
    """The zones' names, and their polygons in longitude and latitude."""
    findings = Findings(path, is_of_areas=True)
    as_network = NetworkSettings(**settings.model_dump(exclude={"path"}), max_unpacked_mb=max_unpacked_mb)
    try:
        with unpacked(path, as_network) as file:
            if (kind := format_of(file)) in ("OpenStreetMap", "GMNS"):
                raise findings.error("it has no polygons", "Give GeoJSON, a GeoPackage, a shapefile or GeoParquet")
            layer = read_layer(file, kind, as_network, findings)
        is_area = shapely.get_dimensions(layer.shapes) == 2
        if not is_area.any():
            raise findings.error("it has no polygons", "Give the file with the zones' areas")
        # As outlines, which the network's reader knows how to check and to project.
        outlines = to_wgs84(shapely.boundary(layer.shapes[is_area]), settings.crs or layer.crs, findings)
        texts = layer.table.select(pl.col(pl.String))
        column = (
            find_column(texts, "name", as_network, findings) if settings.name_column else named(texts, *NAME_COLUMNS)
        )
    except InputError as error:
        fix = re.sub(r"network\.(?=path|layer|crs|name_column)", "zones.", error.fix)
        raise InputError(error.file, error.cause, fix) from error
    is_key = (values.name for values in texts if values.drop_nulls().n_unique() == len(texts))
    column = column or max(is_key, key=lambda name: int(texts[name].str.contains(r"\p{L}").sum()), default=None)
    numbers = "Zone " + pl.int_range(1, len(is_area) + 1, eager=True).cast(pl.String)
    names = texts[column].fill_null(numbers) if column else numbers
    return names.filter(is_area), np.asarray(shapely.build_area(shapely.node(outlines)))


def zone_lengths(names: pl.Series, areas: Array, segments: pl.DataFrame) -> pl.DataFrame:
    """Rows of zone_segments. A road along a border belongs to the zones on both sides."""
    united = {name: shapely.union_all(areas[(names == name).to_numpy()]) for name in names.unique().sort()}
    areas, lines = np.array([*united.values()]), lines_of(segments)
    zone, segment = shapely.STRtree(lines).query(areas, "intersects")
    shapely.prepare(areas)
    share = np.ones(len(zone))
    cut = np.flatnonzero(~shapely.covers(areas[zone], lines[segment]))
    share[cut] = shapely.length(shapely.intersection(lines[segment[cut]], areas[zone[cut]])) / shapely.length(
        lines[segment[cut]]
    )
    rows = pl.DataFrame(
        {"zone": pl.Series([*united]).gather(zone), "segment_id": segments["segment_id"].gather(segment)}
    )
    rows = rows.with_columns(length_m=segments["length_m"].gather(segment) * share)
    return rows.filter(pl.col("length_m") >= SHORTEST_M).sort("zone", "segment_id")
