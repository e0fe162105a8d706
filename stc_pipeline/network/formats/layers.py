"""Open a vector file as a layer: shapes, their coordinate system, and their attributes as text."""

import json
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import shapely

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.network.formats.columns import find_column
from stc_pipeline.network.formats.files import sibling
from stc_pipeline.network.formats.overture import OVERTURE_COLUMNS, is_overture
from stc_pipeline.network.formats.text import decode, read_csv, to_numbers, trimmed
from stc_pipeline.network.roads import Array, Findings, listed

# GDAL picks its driver by content, and some drivers follow links to other files and servers.
SIGNATURES = {"shapefile": b"\x00\x00\x27\x0a", "GeoPackage": b"SQLite format 3\x00", "FlatGeobuf": b"fgb\x03fgb"}
NO_SHAPE = np.array([None])
EXPORT_AGAIN = "Export or download the network again"


@dataclass(frozen=True)
class Layer:
    table: pl.DataFrame
    shapes: Array  # None where a row has no readable geometry
    crs: str | None
    overture: list[dict[str, Any]] | None = None  # the nested attributes, if the rows are Overture's


def read_layer(file: Path, kind: str, settings: NetworkSettings, findings: Findings) -> Layer:
    if kind == "GeoJSON":
        return _read_geojson(file, settings, findings)
    if kind == "Parquet":
        return _read_parquet(file, settings, findings)
    if kind == "CSV":
        return _with_shapes(read_csv(file, settings, findings), None, None, settings, findings)
    return _read_with_gdal(file, kind, settings, findings)


def parse_shapes(column: pl.Series) -> Array:
    """Geometries from WKB, or from text that holds WKT, PostGIS's EWKT or hexadecimal WKB."""
    with np.errstate(invalid="ignore"):
        if column.dtype == pl.Binary:
            return _from_wkb(column.to_numpy())
        text = column.cast(pl.String).str.replace(r"^(?i:SRID=\d+;)|^\\x", "")
        is_hex = text.str.contains(r"^[0-9A-Fa-f]+$").fill_null(False).to_numpy()
        values = text.to_numpy()
        shapes = np.full(len(values), None, object)
        shapes[is_hex] = _from_wkb(values[is_hex])
        # Only lines and polygons are parsed: GEOS raises on curves instead of skipping them.
        is_wkt = text.str.contains(r"^(?i)(MULTI)?(LINESTRING|POLYGON)").fill_null(False).to_numpy()
        shapes[is_wkt] = shapely.from_wkt(values[is_wkt], on_invalid="ignore")
    return shapes


def _from_wkb(values: Array) -> Array:
    try:
        return np.asarray(shapely.from_wkb(values, on_invalid="ignore"))
    except NotImplementedError:  # an arc among them
        return np.concatenate([_from_wkb(half) for half in np.array_split(values, 2)]) if len(values) > 1 else NO_SHAPE


def straight_lines(starts: Array, ends: Array) -> Array:
    points = np.stack([starts, ends], axis=1)
    lines = np.full(len(points), None, object)
    is_known = np.isfinite(points).all(axis=(1, 2))
    lines[is_known] = shapely.linestrings(points[is_known])
    return lines


def _read_with_gdal(file: Path, kind: str, settings: NetworkSettings, findings: Findings) -> Layer:
    import pyogrio  # loading GDAL takes a while, and the other formats do without it

    with file.open("rb") as stream:
        if not stream.read(16).startswith(SIGNATURES[kind]):
            raise findings.error(f"its content is not a {kind}", f"{EXPORT_AGAIN}, or give it its true extension")
    if kind == "shapefile":
        for part in (".shx", ".dbf"):
            if not sibling(file, file.stem + part):
                raise findings.error(f"{file.stem}{part} is missing", "Keep all the files of a shapefile together")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about dropped M values and the like; unreadable rows are named later
            layer = _choose_layer(pyogrio.list_layers(file).tolist(), settings.layer, findings)
            encoding = settings.encoding if kind == "shapefile" else None
            meta, table = pyogrio.read_arrow(
                file, layer=layer, encoding=encoding, return_fids=settings.id_column == "fid"
            )
        geometry = meta["geometry_name"] or "wkb_geometry"
        shapes = parse_shapes(pl.Series(table[geometry].to_pylist(), dtype=pl.Binary))
        if shapely.is_missing(shapes).any():  # perhaps arcs, which GDAL turns into lines only on its slower path
            shapes = parse_shapes(pl.Series(pyogrio.raw.read(file, layer, columns=[])[2].tolist(), dtype=pl.Binary))
        return Layer(_as_text(table.drop([geometry]), settings, findings), shapes, meta["crs"])
    except (RuntimeError, OSError, ValueError, LookupError) as error:
        raise findings.error(f"it cannot be read as a {kind} ({error})", EXPORT_AGAIN) from error


def _choose_layer(layers: list[list[Any]], wanted: str | None, findings: Findings) -> str:
    names = [str(name) for name, _ in layers]
    noun, words = ("polygons", ("Polygon", "Surface")) if findings.is_of_areas else ("lines", ("Line", "Curve"))
    lines = [str(name) for name, kind in layers if kind and any(word in kind for word in (*words, "Unknown"))]
    if wanted in names:
        return str(wanted)
    if not lines:
        wanted_file = "the zones' areas" if findings.is_of_areas else "the roads' centre lines"
        raise findings.error(f"it has no layer of {noun}", f"Give the file with {wanted_file}")
    if len(names) == 1 or (wanted is None and len(lines) == 1):
        return lines[0]
    cause = f"it has no layer '{wanted}'" if wanted else f"it has several layers of {noun}"
    raise findings.error(cause, f"Set network.layer to one of: {listed(lines)}")


def _read_parquet(file: Path, settings: NetworkSettings, findings: Findings) -> Layer:
    try:
        with pq.ParquetFile(file) as parquet:
            groups = (parquet.metadata.row_group(index) for index in range(parquet.num_row_groups))
            if sum(group.total_byte_size for group in groups) > settings.max_unpacked_mb * 1e6:
                cause = f"it is larger than {settings.max_unpacked_mb:,} MB unpacked"
                raise findings.error(cause, "Cut it down to the area you need, or raise network.max_unpacked_mb")
            geo = json.loads((parquet.metadata.metadata or {}).get(b"geo", b"{}"))
            table = parquet.read()
    except (pa.ArrowException, OSError, ValueError) as error:
        raise findings.error(f"it cannot be read as Parquet ({error})", EXPORT_AGAIN) from error
    column = settings.geometry_column or geo.get("primary_column")
    about = geo.get("columns", {}).get(column, {"crs": None})
    if about.get("encoding", "WKB").upper() != "WKB":
        raise findings.error(f"its geometry is encoded as '{about['encoding']}'", "Write it with WKB geometry")
    crs = about.get("crs", "OGC:CRS84")
    crs = json.dumps(crs) if isinstance(crs, dict) else crs
    if is_overture(table.column_names) and column in table.column_names:
        rows = table.select([name for name in OVERTURE_COLUMNS if name in table.column_names]).to_pylist()
        return replace(
            _with_shapes(_as_text(table.select([column]), settings, findings), column, crs, settings, findings),
            overture=rows,
        )
    return _with_shapes(_as_text(table, settings, findings), column, crs, settings, findings)


def _with_shapes(
    table: pl.DataFrame, column: str | None, crs: str | None, settings: NetworkSettings, findings: Findings
) -> Layer:
    """A plain table, whose lines stand in a column or run straight between pgRouting's x1, y1, x2, y2."""
    if table.is_empty():
        raise findings.error("it has no rows", EXPORT_AGAIN)
    if column not in table.columns:
        column = find_column(table, "geometry", settings, findings)
    if column:
        shapes = parse_shapes(table[column])
        srids = set(shapely.get_srid(shapes).tolist()) - {0, -1}
        if table[column].dtype == pl.String:
            srids |= set(table[column].str.extract(r"^(?i)SRID=(\d+);").drop_nulls())
        return Layer(table.drop(column), shapes, crs or (f"EPSG:{srids.pop()}" if len(srids) == 1 else None))
    names = {name.lower(): name for name in table.columns}
    if not {"x1", "y1", "x2", "y2"} <= names.keys():
        raise findings.error(
            f"none of its columns ({listed(table.columns, 30)}) is known to hold lines",
            "Set network.geometry_column, or for GMNS put node.csv beside link.csv",
        )
    points = np.column_stack([to_numbers(table[names[name]]).to_numpy() for name in ("x1", "y1", "x2", "y2")])
    findings.notes.append("No geometry column: roads run straight from x1, y1 to x2, y2")
    return Layer(table, straight_lines(points[:, :2], points[:, 2:]), crs)


def _as_text(table: pa.Table, settings: NetworkSettings, findings: Findings) -> pl.DataFrame:
    """Attributes as text, so that they mean the same in every format. Binary columns are left as they are."""
    columns = []
    for name, values in zip(table.column_names, table.columns, strict=True):
        if isinstance(values.type, pa.BaseExtensionType):
            values = pa.chunked_array([chunk.storage for chunk in values.chunks], values.type.storage_type)
        if pa.types.is_string(values.type) and not _is_valid(values):
            raw = values.cast(pa.binary()).to_pylist()
            values = pa.array(decode(b"\0".join(value or b"" for value in raw), settings, findings).split("\0"))
        column = pl.Series(name, values)
        if isinstance(column.dtype, pl.List) and not column.dtype.inner.is_nested():
            column = column.cast(pl.List(pl.String), strict=False).list.join(";")
        if column.dtype.is_nested():
            continue
        columns.append(column if column.dtype == pl.Binary else _tidy(column))
    return pl.DataFrame(columns)


def _is_valid(values: pa.ChunkedArray) -> bool:
    try:
        values.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _tidy(column: pl.Series) -> pl.Series:
    if column.dtype.is_float():  # shapefiles and pandas turn whole numbers into reals
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    if column.dtype.is_decimal():
        return column.cast(pl.String).str.replace(r"\.0+$", "")
    return trimmed(column.cast(pl.String, strict=False)).replace("", None)


def _read_geojson(file: Path, settings: NetworkSettings, findings: Findings) -> Layer:
    """Not left to GDAL, which rounds ids beyond 64 bits and fetches a `crs` that is a link."""
    text = decode(file.read_bytes(), settings, findings).replace("\x1e", "").strip()
    try:
        document, end = json.JSONDecoder(strict=False).raw_decode(text)
        rest = [json.loads(line) for line in text[end:].split("\n") if line.strip()]  # one feature a line
    except (ValueError, RecursionError) as error:
        raise findings.error(f"it is not valid JSON ({error})", EXPORT_AGAIN) from error
    features = document
    if isinstance(document, dict):
        features = [document, *rest] if document.get("type") == "Feature" else document.get("features")
    if not isinstance(features, list) or not all(isinstance(feature, dict) for feature in features):
        raise findings.error("it is JSON, but not a GeoJSON FeatureCollection", "Export the roads as GeoJSON")
    if rest and features[0] is not document:
        raise findings.error("more JSON follows its FeatureCollection", "Merge the collections into one")
    rows = [{"id": f.get("id")} | (p if isinstance(p := f.get("properties"), dict) else {}) for f in features]
    names = dict.fromkeys(name for row in rows for name in row)
    table = pl.DataFrame([_tidy(pl.Series(n, [_json_text(row.get(n)) for row in rows], pl.String)) for n in names])
    shapes = np.full(len(features), None, object)
    shapes[:] = [_json_shape(feature.get("geometry")) for feature in features]
    return Layer(table, shapes, _json_crs(document), rows if is_overture(names) else None)


def _json_text(value: object) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, list):
        return ";".join(_json_text(item) or "" for item in value)
    return None if value != value else str(value).removesuffix(".0")


def _json_shape(geometry: Any) -> object:
    try:
        if geometry["type"] in ("Polygon", "MultiPolygon"):
            return shapely.from_geojson(json.dumps(geometry), on_invalid="ignore")
        parts = {"LineString": [geometry["coordinates"]], "MultiLineString": geometry["coordinates"]}[geometry["type"]]
        with np.errstate(invalid="ignore"):
            lines = [shapely.linestrings(np.array([point[:2] for point in part], float)) for part in parts]
        return lines[0] if len(lines) == 1 else shapely.MultiLineString(lines)
    except (LookupError, TypeError, ValueError, OverflowError, shapely.errors.ShapelyError):
        return None


def _json_crs(document: Any) -> str | None:
    crs = document.get("crs") if isinstance(document, dict) else None
    if not isinstance(crs, dict):
        return crs if isinstance(crs, str) else None
    about = crs.get("properties") or {}
    return str(about.get("name") or f"EPSG:{about.get('code')}")
