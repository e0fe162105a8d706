"""Roads from OpenStreetMap data: drivable ways, cut at their junctions."""

import mmap
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import osmium
import polars as pl
import shapely

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.network import tags
from stc_pipeline.network.formats.osm_tags import (
    admits_buses,
    as_opened,
    has_contraflow,
    is_blocked,
    turn_rule,
    way_attributes,
)
from stc_pipeline.network.roads import ROAD_SCHEMA, Findings, as_roads, counted, wkb_of
from stc_pipeline.network.segments import check_segment_count

Point = tuple[float, float]
Row = dict[str, Any]
T = TypeVar("T")


@dataclass(frozen=True)
class Way:
    id: int
    nodes: list[int]
    attributes: dict[str, str | float | None]
    is_added: bool
    """Whether it is for buses only, or newly open. Joining such a way does not renumber another way's pieces."""
    has_contraflow: bool


class Junctions(NamedTuple):
    numbered: set[int]
    """Where ways are cut into numbered pieces."""
    lettered: set[int]
    """Where a piece is cut again, into parts with letters."""
    blocked: set[int]


class Restriction(NamedTuple):
    rule: str
    from_ways: list[int]
    node: int
    to_ways: list[int]


def read_osm(file: Path, settings: NetworkSettings, findings: Findings) -> pl.DataFrame:
    source = osmium.io.File(str(file), "pbf" if file.suffix.lower() == ".pbf" else "osm")
    try:
        ways, points, junctions = _read_ways(source, _struck_out(file), settings, findings)
        restrictions = _read_restrictions(source, settings.restricted_roads)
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
    rows = list(_pieces(runs, junctions))
    if not rows:
        return as_roads(pl.DataFrame()).clear()
    n_turns, n_barriers = _ban_turns(rows, restrictions), _close_barriers(rows, junctions.blocked)
    if n_turns or n_barriers:
        findings.notes.append(f"Followed {counted(n_turns, 'turn restriction')} and {counted(n_barriers, 'barrier')}")
    owner = np.repeat(np.arange(len(rows)), [len(row["osm_node_ids"]) for row in rows])
    lines = shapely.linestrings([points[node] for row in rows for node in row["osm_node_ids"]], indices=owner)
    columns = [pl.Series(name, [row.get(name) for row in rows], kind) for name, kind in ROAD_SCHEMA.items()]
    return pl.DataFrame(columns).with_columns(wkb_of(lines), label="id")


def _struck_out(file: Path) -> set[int]:
    """The ways that were deleted in an editor, whose mark osmium does not read."""
    if file.suffix.lower() == ".pbf":
        return set()
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as text:
        openings = re.findall(rb"<way\s[^<>]*\baction=.delete[^<>]*>", text) if text.find(b"action=") >= 0 else []
    return {int(number) for opening in openings for number in re.findall(rb"\sid=.(-?\d+)", opening)}


def _latest(source: osmium.io.File, kind: Any, filters: list[Any], read: Callable[[Any], T]) -> dict[int, T]:
    """What `read` makes of each wanted object's latest version. History files and joined extracts have several."""
    found: dict[int, tuple[int, T]] = {}
    item: Any
    for item in reduce(osmium.FileProcessor.with_filter, filters, osmium.FileProcessor(source, kind)):
        if item.visible and not item.deleted and item.version > found.get(item.id, (-1,))[0]:
            found[item.id] = (item.version, read(item))
    # A later version may have been deleted, or have lost the tags that made it wanted.
    if known := [number for number in found if number > 0]:
        for item in osmium.FileProcessor(source, kind).with_filter(osmium.filter.IdFilter(known)):
            version = found.get(item.id, (item.version,))[0]
            if item.version > version or (item.version == version and item.deleted):
                found.pop(item.id, None)
    return {number: value for number, (_, value) in found.items()}


def _read_ways(
    source: osmium.io.File, struck_out: set[int], settings: NetworkSettings, findings: Findings
) -> tuple[list[Way], dict[int, Point], Junctions]:
    """The drivable ways near the box, where their nodes are, and the nodes at which they are cut."""
    # Nodes get a pass of their own because Overpass writes them after the ways.
    locations = osmium.NodeLocationsForWays(osmium.index.create_map("flex_mem"))
    locations.ignore_errors()
    with osmium.io.Reader(source, osmium.osm.NODE) as reader:
        osmium.apply(reader, locations)
    restricted = settings.restricted_roads
    classes = {*(tags.DEFAULT_LIMIT_KMH.keys() - tags.FOR_BUSES), *map(tags.road_class, settings.road_classes or ())}
    added = {"construction", *((*tags.FOR_BUSES, "pedestrian") if restricted else ())} - classes
    open_ways = set(map(str, settings.open_ways))
    points: dict[int, Point] = {}
    n_near = 0

    def read(way: osmium.osm.Way) -> tuple[Way, bool] | None:
        nonlocal n_near
        found = dict(way.tags)
        is_unbuilt = found["highway"] == "construction" and "construction" not in classes
        if is_added := found["highway"] in added:
            found = as_opened(found) if is_unbuilt else found
            if found["highway"] not in classes | added or (
                found["highway"] == "pedestrian" and not admits_buses(found)
            ):
                return None
            found["highway"] = found["highway"].replace("pedestrian", "busway")
        if (attributes := way_attributes(found, restricted)) is None:
            return None
        places = [(node.ref, node.location) for node in way.nodes]
        nodes = [ref for ref, _ in groupby(ref for ref, _ in places)]
        located = {ref: (place.lon, place.lat) for ref, place in places if place.valid()}
        if is_unbuilt and str(way.id) not in open_ways:
            findings.unbuilt[str(way.id)] = np.array([*located.values()])
            return None
        if is_near := min(nodes, default=0) < 0 or _may_touch(list(located.values()), settings.bbox):
            points.update(located)
            n_near += 1
            if not settings.road_classes:
                check_segment_count(n_near, settings, findings)
        return Way(
            way.id, nodes, attributes, is_added, restricted and has_contraflow(found, attributes["direction"])
        ), is_near

    is_road = osmium.filter.TagFilter(*(("highway", name) for name in classes | added))
    latest = _latest(source, osmium.osm.WAY, [is_road, locations], read)
    seen = [found for number, found in latest.items() if found and number not in struck_out]
    ways, n_closed = [way for way, is_near in seen if is_near], len(latest) - len(seen)
    if seen and not ways:
        raise findings.error("its roads lie outside network.bbox", "Give [west, south, east, north]")
    if any(node < 0 for way in ways for node in way.nodes):  # drawn in an editor; the index skips these
        for node in osmium.FileProcessor(source, osmium.osm.NODE):
            if isinstance(node, osmium.osm.Node) and node.id < 0 and node.location.valid():
                points[node.id] = (node.lon, node.lat)
    if n_closed:
        findings.notes.append(f"Left out {counted(n_closed, 'way')}: private, closed, unbuilt, driveways or car parks")
    # Ways outside the box count too, so that the box changes no id.
    numbered, shared = _shared_nodes(way for way, _ in seen if not way.is_added), set[int]()
    if any(way.is_added for way, _ in seen):
        shared = _shared_nodes(way for way, _ in seen)
    barriers = _latest(source, osmium.osm.NODE, [osmium.filter.KeyFilter("barrier")], lambda node: dict(node.tags))
    blocked = {node for node, found in barriers.items() if is_blocked(found, restricted)}
    return ways, points, Junctions(numbered, shared | blocked, blocked)


def _shared_nodes(ways: Iterable[Way]) -> set[int]:
    refs, counts = np.unique(np.fromiter((node for way in ways for node in way.nodes), np.int64), return_counts=True)
    return set(refs[counts > 1].tolist())


def _read_restrictions(source: osmium.io.File, keep_restricted: bool) -> list[Restriction]:
    """Those by way of a node. One by way of other ways is not followed."""

    def read(relation: osmium.osm.Relation) -> Restriction | None:
        members = defaultdict(list)
        for member in relation.members:
            members[member.role, member.type].append(member.ref)
        rule, via = turn_rule(dict(relation.tags), keep_restricted), members["via", "n"]
        return Restriction(rule, members["from", "w"], via[0], members["to", "w"]) if rule and len(via) == 1 else None

    kinds = (("type", f"restriction{mode}") for mode in ("", ":motorcar", ":motor_vehicle", ":bus", ":psv"))
    found = _latest(source, osmium.osm.RELATION, [osmium.filter.TagFilter(*kinds)], read)
    return [restriction for restriction in found.values() if restriction]


def _may_touch(points: list[Point], bbox: tuple[float, float, float, float] | None) -> bool:
    if bbox is None or not points:
        return True
    lons, lats = zip(*points, strict=True)
    return bool(min(lons) <= bbox[2] and max(lons) >= bbox[0] and min(lats) <= bbox[3] and max(lats) >= bbox[1])


def _cut(nodes: list[int], at: set[int]) -> list[list[int]]:
    cuts = [0, *(index for index in range(1, len(nodes) - 1) if nodes[index] in at), len(nodes) - 1]
    return [nodes[first : last + 1] for first, last in pairwise(cuts)]


def _pieces(runs: list[tuple[Way, list[int]]], junctions: Junctions) -> Iterator[Row]:
    n_pieces: Counter[int] = Counter()
    for way, run in runs:
        for piece in _cut(run, junctions.numbered):
            n_pieces[way.id] += 1
            parts = _cut(piece, junctions.lettered)
            for at, part in enumerate(parts):
                name = f"{way.id}-{n_pieces[way.id]}"
                if len(parts) > 1:
                    name += "z" * (at // 25) + chr(ord("a") + at % 25)
                ends = {"from_node": str(part[0]), "to_node": str(part[-1])}
                row: Row = {"id": name, "osm_way_id": way.id, "osm_node_ids": part, **ends, **way.attributes}
                yield row
                if way.has_contraflow:  # a road of its own, so that the cars' direction keeps its id
                    yield row | {
                        "id": f"{name}:bus",
                        "direction": "backward" if row["direction"] == "forward" else "forward",
                    }


def _ends(rows: list[Row], nodes: set[int]) -> dict[int, list[tuple[Row, str]]]:
    """For each of the nodes, the pieces that touch it, and with which end."""
    found = defaultdict(list)
    for row in rows:
        for side, node in (("start", row["osm_node_ids"][0]), ("end", row["osm_node_ids"][-1])):
            if node in nodes:
                found[node].append((row, side))
    return found


def _ban_turns(rows: list[Row], restrictions: list[Restriction]) -> int:
    ends, count = _ends(rows, {restriction.node for restriction in restrictions}), 0
    for rule, from_ways, node, to_ways in restrictions:
        arriving = [(row, side) for row, side in ends.get(node, ()) if row["osm_way_id"] in from_ways]
        named = {row["id"] for row, _ in ends.get(node, ()) if row["osm_way_id"] in to_ways}
        # A two-way way that runs through the junction does not say from which side the ban holds.
        open_sides = [
            side for row, side in arriving if row["direction"] in ("both", "forward" if side == "end" else "backward")
        ]
        if named and 0 < len(open_sides) <= len(from_ways):
            count += 1
            banned = named if rule == "no" else {row["id"] for row, _ in ends[node]} - named
            for row, side in arriving:
                row[f"banned_at_{side}"] = sorted({*row.get(f"banned_at_{side}", ()), *banned})
    return count


def _close_barriers(rows: list[Row], blocked: set[int]) -> int:
    """Each side of a barrier gets a node of its own. One on a junction is not meant to close every road."""
    count = 0
    for node, touching in _ends(rows, blocked).items():
        sides = sorted({(row["id"].removesuffix(":bus"), side) for row, side in touching})
        if len(sides) == 2:
            count += 1
            for row, side in touching:
                letter = "ab"[sides.index((row["id"].removesuffix(":bus"), side))]
                row["from_node" if side == "start" else "to_node"] = f"{node}{letter}"
    return count
