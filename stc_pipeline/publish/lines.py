"""Read the user's own lines for `stc export --onto`. Unlike a network's, they are never cut, filtered or renamed."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import shapely

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.network.formats.columns import ALIASES, find_column, named
from stc_pipeline.network.formats.files import format_of, unpacked
from stc_pipeline.network.formats.gmns import read_gmns
from stc_pipeline.network.formats.layers import Layer, read_layer
from stc_pipeline.network.formats.osm import read_osm
from stc_pipeline.network.formats.vector import refuse_rounded_ids
from stc_pipeline.network.geometry import LINE, to_wgs84
from stc_pipeline.network.roads import Array, Findings, lines_of

# The readers' errors advise changing a network setting. This gives the advice that fits `--onto` instead.
ADVICE = {
    r"Check network\.path": "Check --onto",
    r', or set network\.id_column to "" to do without them': ", or give --onto-id another column",
    r"Set network\.geometry_column": "Name the column of lines `geometry`",
    r"(set|Correct) network\.encoding": "save it as UTF-8",
    r"network\.id_column": "--onto-id",
    r"network\.(layer|crs)": r"--onto-\1",
}


@dataclass(frozen=True)
class Lines:
    path: Path
    labels: pl.DataFrame
    """Columns line_id and name, in the file's order."""
    shapes: Array
    """In longitude and latitude; None where a row has no line."""
    id_column: str | None
    warnings: list[str]


def read_lines(path: Path, settings: NetworkSettings) -> Lines:
    findings = Findings(path)
    try:
        with unpacked(path.expanduser(), settings) as file:
            layer = _read_layer(file, settings, findings)
        shapes = to_wgs84(layer.shapes, settings.crs or layer.crs, findings)
        table = layer.table.select(pl.col(pl.String))
        column = _id_column(table, settings, findings)
        refuse_rounded_ids(table, "id", column, findings)
    except InputError as error:
        raise InputError(error.file, error.cause, _for_flags(error.fix)) from error
    except OSError as error:
        raise findings.error(f"it cannot be opened ({error.strerror or error})", "Check its permissions") from error
    numbers, name = pl.int_range(1, len(shapes) + 1, eager=True).cast(pl.String), named(table, *ALIASES["name"])
    ids, rows = table[column] if column else numbers, "row " + numbers
    if not column:
        findings.warnings.append("No column tells the lines apart, so line_id is the row's number; see --onto-id")
    findings.warn_about(rows.filter(ids.is_null()), "without an id")
    findings.warn_about(ids.filter(ids.is_duplicated()).drop_nulls(), "with an id that several rows share")
    findings.warn_about(ids.fill_null(rows).filter(shapely.is_missing(shapes)), "without a valid line, and so a speed")
    for row in np.flatnonzero(shapely.get_num_geometries(shapes) > 1):
        shapes[row] = _in_one_direction(shapes[row])
    labels = ids.to_frame("line_id").with_columns(name=table[name] if name else pl.lit(None, pl.String))
    return Lines(path, labels, shapes, column, [f"{path}: {_for_flags(warning)}" for warning in findings.warnings])


def _read_layer(file: Path, settings: NetworkSettings, findings: Findings) -> Layer:
    kind = format_of(file)
    if kind == "OpenStreetMap":
        roads = read_osm(file, settings, findings)
        return Layer(roads.select("id", "name", pl.col("osm_way_id").cast(pl.String)), lines_of(roads), None)
    return read_gmns(file, settings, findings)[0] if kind == "GMNS" else read_layer(file, kind, settings, findings)


def _id_column(table: pl.DataFrame, settings: NetworkSettings, findings: Findings) -> str | None:
    """The column that was asked for, or one with a usual name for an id.

    Failing that, it is the first column that differs in every row and is neither a name nor a measurement.
    """
    if (column := find_column(table, "id", settings, findings)) or settings.id_column is not None:
        return column
    is_key = (values for values in table if values.drop_nulls().n_unique() == len(table))
    keys = (values.name for values in is_key if not values.str.contains(r"^-?\d+[.,]\d+$").any())
    return next((key for key in keys if key != named(table, *ALIASES["name"])), None)


def _in_one_direction(parts: shapely.MultiLineString) -> object:
    """Parts that form one line all run as the first does, however each was drawn. Others are left as they are."""
    line = shapely.line_merge(parts)
    if shapely.get_type_id(line) != LINE:
        return parts
    return line.reverse() if shapely.shared_paths(line, parts.geoms[0]).geoms[0].is_empty else line


def _for_flags(advice: str) -> str:
    for setting, flag in ADVICE.items():
        advice = re.sub(setting, flag, advice)
    return advice
