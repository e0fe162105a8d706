"""The water, parks and districts of an OpenStreetMap file, for the pages' map."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import osmium
import polars as pl
import shapely

from stc_pipeline.network.roads import Array

AREAS = {
    "water": [("natural", "water"), ("waterway", "riverbank"), ("landuse", "reservoir")],
    "park": [("leisure", "park"), ("leisure", "nature_reserve"), ("landuse", "forest"), ("natural", "wood")],
}
# From the largest, which is named first where names would overlap.
DISTRICTS = ("town", "borough", "suburb", "village", "quarter", "neighbourhood")
COAST = ("natural", "coastline")
# In degrees: the margin round the roads, and the detail that is kept, which is about 5 m.
MARGIN, DETAIL = 0.01, 5e-5
SMALLEST_AREA = (8 * DETAIL) ** 2
SCHEMA = {"kind": pl.String(), "name": pl.String(), "geometry": pl.Binary()}


def read_backdrop(file: Path, roads: Array) -> pl.DataFrame:
    """Rows of map_backdrop, around these lines."""
    box = shapely.box(*shapely.total_bounds(roads))
    wider, found = box.buffer(MARGIN, join_style="mitre"), list(_shapes(file))
    coast = [shape for kind, _, shape in found if kind == "coast"]
    # An extract's coast need not reach far beyond its roads.
    found += [("water", None, sea) for sea in _seas(coast, wider) or _seas(coast, box)]
    rows: list[tuple[str, str | None, bytes]] = []
    for kind in AREAS:
        whole = shapely.union_all(shapely.make_valid([shape for its_kind, _, shape in found if its_kind == kind]))
        parts = shapely.get_parts(shapely.intersection(whole, wider).simplify(DETAIL))
        rows += [(kind, None, part.wkb) for part in parts if part.area >= SMALLEST_AREA]
    for kind in DISTRICTS:
        rows += [("district", name, at.wkb) for its_kind, name, at in found if its_kind == kind and wider.contains(at)]
    return pl.DataFrame(rows, SCHEMA, orient="row")


def _shapes(file: Path) -> Iterator[tuple[str, str | None, shapely.Geometry]]:
    area_tags = [tag for tags in AREAS.values() for tag in tags]
    wanted = osmium.filter.TagFilter(*area_tags, COAST, *(("place", kind) for kind in DISTRICTS))
    source = osmium.io.File(str(file), "pbf" if file.suffix.lower() == ".pbf" else "osm")
    factory = osmium.geom.WKBFactory()
    for item in osmium.FileProcessor(source).with_areas(osmium.filter.TagFilter(*area_tags)).with_filter(wanted):
        tags = dict(item.tags)
        with suppress(RuntimeError):  # an extract cuts some shapes off
            if isinstance(item, osmium.osm.Node) and "place" in tags and "name" in tags:
                yield tags["place"], tags["name"], shapely.Point(item.lon, item.lat)
            elif isinstance(item, osmium.osm.Way) and COAST in tags.items():
                if len(points := [(node.lon, node.lat) for node in item.nodes if node.location.valid()]) > 1:
                    yield "coast", None, shapely.LineString(points)
            elif isinstance(item, osmium.osm.Area):
                for kind in (kind for kind, its_tags in AREAS.items() if tags.items() & its_tags):
                    yield kind, None, shapely.from_wkb(factory.create_multipolygon(item))


def _seas(coast: list[shapely.Geometry], box: shapely.Polygon) -> list[shapely.Geometry]:
    """The sea has no outline, but lies to the right of each coastline. Where that has a gap, no sea is drawn."""
    if not coast:
        return []
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(shapely.union_all([box.boundary, *coast]))))
    before, after = (
        shapely.get_coordinates(shapely.line_interpolate_point(coast, share, normalized=True)) @ [1, 1j]
        for share in (0.4999, 0.5001)
    )
    aside = 1e-7j * np.exp(1j * np.angle(after - before))
    left, right = (shapely.multipoints(np.c_[at.real, at.imag]) for at in (after + aside, after - aside))
    return [face for face in faces if face.intersects(right) and not face.intersects(left)]
