"""What the pages' map is drawn from: the roads with their names, over the water and parks."""

from typing import Any

import polars as pl
import shapely

from stc_pipeline.core.compiled import Array
from stc_pipeline.network.graph import build_roads
from stc_pipeline.network.naming import name_segments
from stc_pipeline.network.roads import lines_of
from stc_pipeline.publish.packing import pack_lines
from stc_pipeline.store.partitions import Store


def network_of(store: Store, segments: pl.DataFrame, free_flow_kmh: Array | None) -> dict[str, Any]:
    """`segments` are the rows of road_segments."""
    segments = segments.hstack(_names(store, segments).drop("segment_id"))
    ends, opposite = pl.struct(a="from_node", b="to_node"), pl.struct(a="to_node", b="from_node")
    columns = segments.select(
        id="segment_id",
        name="label",
        hasName=(pl.col("name").fill_null("") != "").cast(pl.Int8),
        heading="heading",
        fromStreet="from_street",
        toStreet="to_street",
        roadClass="road_class",
        lengthM=pl.col("length_m").round(),
        isTwoWay=ends.is_in(opposite.implode()).cast(pl.Int8),
    )
    free_flow = None if free_flow_kmh is None else free_flow_kmh.astype(float).round(1).tolist()
    return {**columns.to_dict(as_series=False), "freeFlow": free_flow, **shapes_of(store, segments)}


def shapes_of(store: Store, rows: pl.DataFrame) -> dict[str, Any]:
    """The lines of these rows, and the backdrop on the same plane."""
    lines: dict[str, Any] = pack_lines(rows["geometry"])
    found = {"lines": lines, "isFromOsm": bool(rows["osm_way_id"].count())}
    if not getattr(store.read_record("map_backdrop"), "rows", 0):
        return found
    backdrop, areas = store.read("map_backdrop"), {}
    for (kind,), shapes in backdrop.filter(pl.col("kind") != "district").group_by("kind", maintain_order=True):
        rings = shapely.to_wkb(shapely.get_rings(lines_of(shapes)))
        areas[kind] = pack_lines(pl.Series(rings.tolist()), lines["origin"])
    named = backdrop.filter(kind="district")
    districts = [[name, at.x, at.y] for name, at in zip(named["name"], lines_of(named), strict=True)]
    return found | {"backdrop": {"areas": areas, "districts": districts}}


def _names(store: Store, segments: pl.DataFrame) -> pl.DataFrame:
    """segment_names, made on the spot if the table is missing or behind the network."""
    names = store.read("segment_names") if store.read_record("segment_names") else None
    if names is not None and names["segment_id"].equals(segments["segment_id"]):
        return names
    return name_segments(segments, build_roads(segments))
