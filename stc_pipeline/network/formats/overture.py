"""Roads from Overture's transportation segments, cut at their connectors and wherever a rule begins or ends."""

from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
import shapely

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.network import tags
from stc_pipeline.network.formats.osm_tags import DIRECTIONS
from stc_pipeline.network.geometry import GEOD
from stc_pipeline.network.nodes import join_by_end_points
from stc_pipeline.network.roads import ROAD_SCHEMA, Array, Findings, as_roads, counted, wkb_of

Row = dict[str, Any]
RULES = ("access_restrictions", "speed_limits", "road_flags", "subclass_rules")
OVERTURE_COLUMNS = ("id", "subtype", "class", "subclass", "names", "connectors", "prohibited_transitions", *RULES)
CAR_MODES = {"vehicle", "motor_vehicle", "car"}
NOT_THROUGH_ROADS = {"parking_aisle", "driveway"}
NOT_BUILT = {"is_under_construction", "is_abandoned"}
# A rule that begins this near a cut begins at it.
SAME_PLACE_M = 1.0


def is_overture(columns: Collection[str]) -> bool:
    return {"id", "class", "connectors"} <= set(columns)


def roads_from_overture(rows: list[Row], shapes: Array, settings: NetworkSettings, findings: Findings) -> pl.DataFrame:
    """`shapes` are in WGS 84, and None for the connectors, which some extracts have in the same file."""
    is_line = shapely.get_type_id(shapes) == shapely.GeometryType.LINESTRING
    chosen = [at for at in np.flatnonzero(is_line) if rows[at].get("subtype") in (None, "road")]
    findings.notes.insert(0, f"Format: Overture, {counted(len(chosen), 'road segment')}")
    pieces: list[Row] = []
    unreadable = []
    for at in chosen:
        try:
            row, points = rows[at], shapely.get_coordinates(shapes[at])
            if str(row["id"]) in settings.open_ways:
                row = _as_opened(row)
            elif _as_opened(row) != row and row["class"] in tags.DEFAULT_LIMIT_KMH:
                findings.unbuilt[str(row["id"])] = points
            pieces += list(_pieces(row, points, settings.restricted_roads))
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
            unreadable.append(str(rows[at].get("id")))
    findings.warn_about(unreadable, "skipped, as their connectors or rules do not follow Overture's schema")
    if n_closed := sum(piece["direction"] is None for piece in pieces):
        findings.notes.append(f"Left out {counted(n_closed, 'piece')}: private, closed to cars, driveways or car parks")
    if not (pieces := [piece for piece in pieces if piece["direction"]]):
        return as_roads(pl.DataFrame()).clear()
    _name_banned_pieces(pieces)
    lines = np.array([shapely.linestrings(piece["points"]) for piece in pieces])
    columns = [pl.Series(name, [piece.get(name) for piece in pieces], kind) for name, kind in ROAD_SCHEMA.items()]
    return join_by_end_points(pl.DataFrame(columns).with_columns(wkb_of(lines), label="id"), settings.snap_m)


def _as_opened(row: Row) -> Row:
    """A road under construction as it will be once open. Its bans on all traffic go with the building site."""
    flags = [rule for rule in row.get("road_flags") or () if "is_under_construction" not in (rule["values"] or ())]
    if len(flags) == len(row.get("road_flags") or ()):
        return row
    one_ways = [rule for rule in row.get("access_restrictions") or () if (rule.get("when") or {}).get("heading")]
    return row | {"road_flags": flags, "access_restrictions": one_ways}


def _common_names(row: Row) -> list[Row]:
    """The rules that name a part of the segment, in its own language."""
    rules = (row.get("names") or {}).get("rules") or ()
    return [
        rule for rule in rules if rule.get("variant") == "common" and rule.get("between") and not rule.get("language")
    ]


def _pieces(row: Row, points: Array, keep_restricted: bool) -> Iterator[Row]:
    along_m = np.r_[0, np.cumsum(GEOD.inv(*points[:-1].T, *points[1:].T)[2])]
    if not along_m[-1] > 0:
        return
    share, tolerance, name = along_m / along_m[-1], SAME_PLACE_M / along_m[-1], str(row["id"])
    nodes = {min(max(float(joint["at"]), 0), 1): str(joint["connector_id"]) for joint in row["connectors"] or ()}
    ruled = [rule for key in RULES for rule in row.get(key) or () if _is_for_us(rule, keep_restricted)]
    ruled = [rule for rule in ruled if not _is_part_time(rule)]
    for place in (
        0.0,
        1.0,
        *(float(end) for rule in (*ruled, *_common_names(row)) for end in rule.get("between") or ()),
    ):
        if 0 <= place <= 1 and all(abs(place - cut) > tolerance for cut in nodes):
            nodes[place] = f"{name}@{place:.6f}" if 0 < place < 1 else ""
    for number, (start, end) in enumerate(pairwise(sorted(nodes)), 1):
        at = np.r_[start, share[(share > start + 1e-7) & (share < end - 1e-7)], end]
        yield {
            "id": f"{name}-{number}" if len(nodes) > 2 else name,
            "segment": name,
            "bans": _bans(row),
            "from_node": nodes[start] or None,
            "to_node": nodes[end] or None,
            "points": np.column_stack([np.interp(at, share, axis) for axis in points.T]).round(7),
            **_attributes(row, (start + end) / 2, keep_restricted),
        }


def _is_for_us(rule: Row, keep_restricted: bool) -> bool:
    """Whether it holds for cars; or for buses, if their roads are wanted and it allows them.

    Of the rules for some hours, those count that set a limit or open a direction.
    """
    when = rule.get("when") or {}
    opens_direction = when.get("heading") and rule.get("access_type") == "allowed"
    if when.get("vehicle") or (when.get("during") and not (opens_direction or rule.get("max_speed"))):
        return False
    # A rule for a purpose or a permit matters only if it is about access. Others do not apply to ordinary traffic.
    if (when.get("using") or when.get("recognized")) and "access_type" not in rule:
        return False
    modes = set(when.get("mode") or CAR_MODES)
    is_bus_lane = keep_restricted and "bus" in modes and rule.get("access_type") in ("allowed", "designated")
    return bool(modes & CAR_MODES) or is_bus_lane


def _is_part_time(rule: Row) -> bool:
    return bool((rule.get("when") or {}).get("during"))


def _rules(row: Row, key: str, place: float, heading: str, keep_restricted: bool) -> list[Row]:
    """Those that hold at a place and in a direction. Of several, the last counts."""
    return [
        rule
        for rule in row.get(key) or ()
        if _is_for_us(rule, keep_restricted)
        and (rule.get("when") or {}).get("heading") in (None, heading)
        and (not rule.get("between") or rule["between"][0] <= place <= rule["between"][1])
    ]


def _attributes(row: Row, place: float, keep_restricted: bool) -> Row:
    def rules(key: str, heading: str = "forward") -> list[Row]:
        return _rules(row, key, place, heading, keep_restricted)

    limits = {heading: rules("speed_limits", heading) for heading in ("forward", "backward")}

    def limit(heading: str) -> float | None:
        speeds = [rule["max_speed"] for rule in limits[heading] if rule.get("max_speed") and not _is_part_time(rule)]
        return tags.limit_kmh(f"{speeds[-1]['value']} {speeds[-1]['unit']}") if speeds else None

    flags = {flag for rule in rules("road_flags") for flag in rule["values"] or ()}
    subclass = next((rule["value"] for rule in rules("subclass_rules")), row.get("subclass"))
    kind = {"unknown": "road", None: "road"}.get(row["class"], str(row["class"]))
    is_link = (subclass == "link" or "is_link" in flags) and f"{kind}_link" in tags.DEFAULT_LIMIT_KMH
    is_usable = not flags & NOT_BUILT and (keep_restricted or subclass not in NOT_THROUGH_ROADS)
    is_open = (
        is_usable and _is_open(rules("access_restrictions", way), keep_restricted) for way in ("forward", "backward")
    )
    named = [rule["value"] for rule in _common_names(row) if rule["between"][0] <= place <= rule["between"][1]]
    name = named[-1] if named else (row.get("names") or {}).get("primary")
    return {
        "direction": DIRECTIONS.get((next(is_open), next(is_open))),
        "name": None if name is None else str(name),
        "road_class": f"{kind}_link" if is_link else kind,
        "forward_kmh": limit("forward"),
        "backward_kmh": limit("backward"),
        "is_limit_conditional": any(
            _is_part_time(rule) or rule.get("is_max_speed_variable") for found in limits.values() for rule in found
        ),
        "is_tunnel": "is_tunnel" in flags,
    }


def _is_open(rules: list[Row], keep_restricted: bool) -> bool:
    """A rule without a heading says who may use the road, and never undoes its being one-way."""
    may_use, may_go = True, True
    for rule in rules:
        when, is_allowed = rule.get("when") or {}, rule["access_type"] != "denied"
        if when.get("heading"):
            if not (when.get("recognized") or when.get("using")):
                may_go, may_use = is_allowed, may_use or is_allowed
        elif when.get("recognized"):  # open to residents or permit holders means closed to others
            may_use = may_use and not is_allowed
        elif not when.get("using") or is_allowed:
            may_use = is_allowed
    return may_go and (may_use or keep_restricted)


def _bans(row: Row) -> list[tuple[str | None, str, str, str]]:
    """Heading, connector, and the segment and heading that may not follow. Bans of longer sequences are left out."""
    rules = (rule for rule in row.get("prohibited_transitions") or () if _is_for_us(rule, False))
    return [
        (
            (rule.get("when") or {}).get("heading"),
            str(turn["connector_id"]),
            str(turn["segment_id"]),
            str(rule["final_heading"]),
        )
        for rule in rules
        if len(rule["sequence"]) == 1
        for turn in rule["sequence"]
    ]


def _name_banned_pieces(pieces: list[Row]) -> None:
    ways_on = {
        (piece[node], piece["segment"], heading): piece["id"]
        for piece in pieces
        for node, heading in (("from_node", "forward"), ("to_node", "backward"))
    }
    for piece in pieces:
        for side, node, heading in (("end", piece["to_node"], "forward"), ("start", piece["from_node"], "backward")):
            turns = (ban[1:] for ban in piece["bans"] if ban[0] in (None, heading) and ban[1] == node)
            piece[f"banned_at_{side}"] = [ways_on[turn] for turn in turns if turn in ways_on] or None
