"""Lines: into WGS 84, out of their collections, and their lengths."""

from itertools import pairwise

import numpy as np
import polars as pl
import pyproj
import shapely

from stc_pipeline.network.roads import Array, Findings, wkb_of

EARTH_RADIUS_M = 6_371_008.8
GEOD = pyproj.Geod(ellps="WGS84")
LINE, MULTILINE = shapely.GeometryType.LINESTRING, shapely.GeometryType.MULTILINESTRING
SET_CRS = 'Set network.crs to the system its coordinates are in, such as "EPSG:32633"'


def to_wgs84(shapes: Array, crs: str | None, findings: Findings) -> Array:
    """Flat lines in longitude and latitude; None for any other shape and for lines that are nowhere on Earth."""
    is_line = np.isin(shapely.get_type_id(shapes), (LINE, MULTILINE)) & ~shapely.is_empty(shapes)
    if not is_line.any():
        raise findings.error("it has no lines", "Give the file with the roads' centre lines")
    shapes = np.where(is_line, shapes, np.array(None))
    points, owner = shapely.get_coordinates(shapes, return_index=True)
    try:
        system = pyproj.CRS.from_user_input(crs or "OGC:CRS84")
        transformer = pyproj.Transformer.from_crs(system, "OGC:CRS84", always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise findings.error(f"the coordinate system '{str(crs)[:80]}' is unknown", SET_CRS) from error
    is_in_degrees = (np.abs(points) <= (180, 90)).all(axis=1)
    if system.is_projected and is_in_degrees.all() and np.ptp(points, axis=0).max() < 3:
        raise findings.error(f"its coordinates look like degrees, not like {system.name}", SET_CRS)
    lonlat = np.column_stack(transformer.transform(*points.T))
    is_on_earth = (np.abs(lonlat) <= (180, 90)).all(axis=1)
    if is_on_earth.mean() < 0.5:
        example = "({:.8g}, {:.8g})".format(*points[~is_on_earth][0])
        if system.is_geographic and (np.abs(points) <= (90, 180)).all():
            cause = f"latitude and longitude seem swapped, as in {example}"
            raise findings.error(cause, "Export it with longitude first")
        expected = f"in {system.name}" if crs else "longitude and latitude, and it names no coordinate system"
        raise findings.error(f"coordinates such as {example} are not {expected}", SET_CRS)
    findings.notes.append(f"Coordinates in {system.name}" if crs else "Coordinates taken as longitude and latitude")
    shapes = shapely.set_coordinates(shapely.force_2d(shapes), np.where(is_on_earth[:, None], lonlat, 0.0))
    shapes[owner[~is_on_earth]] = None
    return shapes


def with_single_lines(roads: pl.DataFrame, shapes: Array, findings: Findings) -> pl.DataFrame:
    """One LineString a row. Parts that continue each other are joined; the rest become rows of their own."""
    is_missing = shapely.is_missing(shapes)
    findings.warn_about(roads["label"].filter(is_missing), "skipped for lack of a valid line")
    roads, shapes = roads.filter(~is_missing), shapes[~is_missing]
    for row in np.flatnonzero(shapely.get_num_geometries(shapes) > 1):
        shapes[row] = _joined(shapes[row])
    parts, owner = shapely.get_parts(shapes, return_index=True)
    findings.warn_about(roads["label"].filter(np.bincount(owner) > 1), "read in parts that do not form one line")
    return in_pieces(roads, parts, owner)


def in_pieces(roads: pl.DataFrame, pieces: Array, owner: Array) -> pl.DataFrame:
    """A row for each piece, numbered within its road. Inner ends have no node yet."""
    number, count = pl.int_range(1, pl.len() + 1).over("owner"), pl.len().over("owner")
    return (
        roads[owner]
        .with_columns(wkb_of(pieces), owner=owner)
        .with_columns(
            id=pl.when(count > 1).then(pl.format("{}-{}", "id", number)).otherwise("id"),
            from_node=pl.when(number == 1).then("from_node"),
            to_node=pl.when(number == count).then("to_node"),
        )
        .drop("owner")
    )


def lengths_m(lines: Array) -> Array:
    points, owner = shapely.get_coordinates(lines, return_index=True)
    steps = GEOD.inv(*points[:-1].T, *points[1:].T)[2]
    return np.bincount(owner[1:], np.where(owner[1:] == owner[:-1], steps, 0.0), len(lines))


def end_points(lines: Array) -> Array:
    """[2n, 2]: every line's first point, then every line's last."""
    points, counts = shapely.get_coordinates(lines), shapely.get_num_coordinates(lines)
    stops = np.cumsum(counts)
    return np.asarray(points[np.concatenate([stops - counts, stops - 1])])


def on_globe(lonlat: Array) -> Array:
    """Points in metres from the Earth's centre, where short distances are Euclidean at any latitude."""
    lon, lat = np.radians(lonlat).T
    return np.asarray(
        EARTH_RADIUS_M * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    )


def _joined(multiline: object) -> object:
    parts = [shapely.get_coordinates(part) for part in shapely.get_parts(multiline) if not part.is_empty]
    if all((before[-1] == after[0]).all() for before, after in pairwise(parts)):
        return shapely.linestrings(np.concatenate([parts[0], *(part[1:] for part in parts[1:])]))
    merged = shapely.line_merge(multiline, directed=True)
    return (
        merged
        if shapely.get_type_id(merged) == LINE and not merged.is_empty
        else shapely.multilinestrings([shapely.linestrings(part) for part in parts])
    )
