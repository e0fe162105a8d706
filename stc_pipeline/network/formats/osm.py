"""Roads from OpenStreetMap data: drivable ways, cut at their junctions."""

from array import array
from collections import Counter
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np
import osmium
import polars as pl
import shapely

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.network import tags
from stc_pipeline.network.formats.directions import MEANINGS
from stc_pipeline.network.roads import Findings, as_roads, counted, wkb_of
from stc_pipeline.network.segments import check_segment_count

ACCESS_KEYS = ("motorcar", "motor_vehicle", "vehicle", "access")  # the most specific one decides
NO_ACCESS = {"no", "private", "agricultural", "forestry", "emergency", "military", "psv", "bus", "permit"}
NOT_THROUGH_ROADS = {"parking_aisle", "parking", "driveway", "drive-through", "emergency_access", "private"}
DIRECTIONS = {(True, True): "both", (True, False): "forward", (False, True): "backward"}

Point = tuple[float, float]


@dataclass(frozen=True)
class Way:
    id: int
    nodes: list[int]
    attributes: dict[str, str | float | None]


def read_osm(file: Path, settings: NetworkSettings, findings: Findings) -> pl.DataFrame:
    try:
        ways, points, junctions = _read_ways(file, settings, findings)
    except (RuntimeError, ValueError, osmium.InvalidLocationError) as error:
        fix = "Save it as UTF-8" if "encoding" in str(error) else "Download it again"
        raise findings.error(f"it cannot be read as OpenStreetMap data ({error})", fix) from error
    findings.notes.insert(0, f"Format: OpenStreetMap, {counted(len(ways), 'drivable way')}")
    # An extract keeps whole ways but only the nodes inside it. No line is drawn across a gap.
    runs = [(way, list(run)) for way in ways for is_in, run in groupby(way.nodes, points.__contains__) if is_in]
    runs = [(way, run) for way, run in runs if len(run) > 1]
    if ways and not runs:
        raise findings.error("it has ways but not their nodes", "Export it with the nodes of every way")
    if n_cut := sum(not all(node in points for node in way.nodes) for way in ways):
        findings.notes.append(f"{counted(n_cut, 'way')} cut off at the edge of the extract; the parts inside are kept")
    return _cut_at_junctions(runs, points, junctions)


def way_direction(way_tags: dict[str, str], keep_restricted: bool = False) -> str | None:
    """forward, backward or both for a car; None if it may go neither way."""
    oneway = next((way_tags[k] for k in ("oneway:motorcar", "oneway:motor_vehicle", "oneway") if k in way_tags), "")
    implied = "forward" if tags.is_implied_oneway(way_tags.get("highway"), way_tags.get("junction")) else "both"
    stated = MEANINGS.get(oneway.strip().lower(), implied)

    def is_open(side: str) -> bool:
        access = next(
            (way_tags[key] for base in ACCESS_KEYS for key in (f"{base}:{side}", base) if key in way_tags), ""
        )
        return stated in (side, "both") and (keep_restricted or not set(access.split(";")) <= NO_ACCESS)

    return DIRECTIONS.get((is_open("forward"), is_open("backward")))


def _read_ways(
    file: Path, settings: NetworkSettings, findings: Findings
) -> tuple[list[Way], dict[int, Point], set[int]]:
    """The drivable ways near the box, where their nodes are, and the nodes that are junctions."""
    source = osmium.io.File(str(file), "pbf" if file.suffix.lower() == ".pbf" else "osm")
    # Nodes get a pass of their own because Overpass writes them after the ways.
    locations = osmium.NodeLocationsForWays(osmium.index.create_map("flex_mem"))
    locations.ignore_errors()
    with osmium.io.Reader(source, osmium.osm.NODE) as reader:
        osmium.apply(reader, locations)
    classes = {*tags.DEFAULT_LIMIT_KMH, *map(tags.road_class, settings.road_classes or ())}
    is_road = osmium.filter.TagFilter(*(("highway", name) for name in classes))
    ways: list[Way] = []
    points: dict[int, Point] = {}
    uses, seen, n_closed = array("q"), set(), 0
    for way in osmium.FileProcessor(source, osmium.osm.WAY).with_filter(is_road).with_filter(locations):
        assert isinstance(way, osmium.osm.Way)
        attributes = _attributes(dict(way.tags), settings) if way.visible else None
        if attributes is None:
            n_closed += 1
            continue
        if way.id in seen:  # extracts that were joined overlap
            continue
        seen.add(way.id)
        places = [(node.ref, node.location) for node in way.nodes]
        nodes = [ref for ref, _ in groupby(ref for ref, _ in places)]
        located = {ref: (place.lon, place.lat) for ref, place in places if place.valid()}
        uses.extend(nodes)  # of ways outside the box too, so that the box changes no id
        if min(nodes, default=0) < 0 or _may_touch(list(located.values()), settings.bbox):
            points.update(located)
            ways.append(Way(way.id, nodes, attributes))
        if not settings.road_classes:
            check_segment_count(len(ways), settings, findings)
    if seen and not ways:
        raise findings.error("its roads lie outside network.bbox", "Give [west, south, east, north]")
    if any(node < 0 for way in ways for node in way.nodes):  # drawn in an editor; the index skips these
        for node in osmium.FileProcessor(source, osmium.osm.NODE):
            if isinstance(node, osmium.osm.Node) and node.id < 0 and node.location.valid():
                points[node.id] = (node.lon, node.lat)
    if n_closed:
        findings.notes.append(f"Left out {counted(n_closed, 'way')}: private, closed to cars, driveways or car parks")
    refs, counts = np.unique(uses, return_counts=True)
    return ways, points, set(refs[counts > 1].tolist())


def _may_touch(points: list[Point], bbox: tuple[float, float, float, float] | None) -> bool:
    if bbox is None or not points:
        return True
    lons, lats = zip(*points, strict=True)
    return bool(min(lons) <= bbox[2] and max(lons) >= bbox[0] and min(lats) <= bbox[3] and max(lats) >= bbox[1])


def _attributes(way_tags: dict[str, str], settings: NetworkSettings) -> dict[str, str | float | None] | None:
    direction = way_direction(way_tags, settings.restricted_roads)
    is_aside = way_tags.get("service") in NOT_THROUGH_ROADS and not settings.restricted_roads
    if direction is None or is_aside or way_tags.get("area") == "yes":
        return None

    def limit(side: str) -> float | None:
        keys = (f"maxspeed:{side}", "maxspeed", "maxspeed:type", "zone:maxspeed", "source:maxspeed")
        return next((kmh for key in keys if key in way_tags and (kmh := tags.limit_kmh(way_tags[key]))), None)

    return {
        "direction": direction,
        "name": way_tags.get("name") or way_tags.get("ref"),
        "road_class": way_tags["highway"],
        "forward_kmh": limit("forward"),
        "backward_kmh": limit("backward"),
    }


def _cut_at_junctions(runs: list[tuple[Way, list[int]]], points: dict[int, Point], junctions: set[int]) -> pl.DataFrame:
    n_pieces: Counter[int] = Counter()
    rows, pieces = [], []
    for way, run in runs:
        cuts = [0, *(index for index in range(1, len(run) - 1) if run[index] in junctions), len(run) - 1]
        for first, last in pairwise(cuts):
            n_pieces[way.id] += 1
            pieces.append(run[first : last + 1])
            ends = {"from_node": run[first], "to_node": run[last]}
            rows.append({"id": f"{way.id}-{n_pieces[way.id]}", "osm_way_id": way.id, **ends, **way.attributes})
    if not rows:
        return as_roads(pl.DataFrame()).clear()
    owner = np.repeat(np.arange(len(pieces)), [len(piece) for piece in pieces])
    lines = shapely.linestrings([points[node] for piece in pieces for node in piece], indices=owner)
    frame = pl.DataFrame(rows, infer_schema_length=None)
    return as_roads(frame.with_columns(wkb_of(lines), label="id", osm_node_ids=pl.Series(pieces)))
