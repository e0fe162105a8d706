"""GTFS-realtime vehicle positions: a FeedMessage as protobuf, or as JSON in any spelling of its names."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any

import polars as pl

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.traces.formats.json_lines import is_one_document, read_documents, read_whole
from stc_pipeline.traces.formats.streams import Member, first_text
from stc_pipeline.traces.formats.table import BATCH_ROWS, FEED, MALFORMED, OUTDATED, TraceTable
from stc_pipeline.traces.inference.columns import Roles

# Feeds go on listing a vehicle for weeks after its last fix.
OUTDATED_AFTER_S = 3600
# Each column's place within a VehiclePosition.
_FIELDS = {
    "vehicle_id": ("vehicle", "id"),
    "timestamp": (None, "timestamp"),
    "latitude": ("position", "latitude"),
    "longitude": ("position", "longitude"),
    "speed_mps": ("position", "speed"),
    "bearing": ("position", "bearing"),
    **{name: ("trip", name) for name in ("trip_id", "route_id", "direction_id", "start_date", "start_time")},
    "label": ("vehicle", "label"),
    "license_plate": ("vehicle", "license_plate"),
    **{name: (None, name) for name in ("stop_id", "current_stop_sequence", "current_status", "occupancy_status")},
}
_FLOATS = ("latitude", "longitude", "speed_mps", "bearing")
NAMES = [*_FIELDS, "entity_id"]
Row = dict[str, Any]
Poll = tuple[Any, list[Row]] | None
"""The header's time and the vehicles; None for one that cannot be read."""


def protobuf_poll(data: bytes) -> Poll:
    from google.protobuf.message import DecodeError
    from google.transit.gtfs_realtime_pb2 import FeedMessage, VehiclePosition

    try:
        message = FeedMessage.FromString(data)
    except DecodeError:
        return None
    if not message.HasField("header"):
        return None
    rows = []
    for entity in message.entity:
        if entity.HasField("vehicle") and not entity.is_deleted:
            vehicle, row = entity.vehicle, {"entity_id": entity.id}
            parts = {"vehicle": vehicle.vehicle, "position": vehicle.position, "trip": vehicle.trip, None: vehicle}
            row |= {
                name: getattr(parts[part], key) for name, (part, key) in _FIELDS.items() if parts[part].HasField(key)
            }
            if "current_status" in row:
                row["current_status"] = VehiclePosition.VehicleStopStatus.Name(vehicle.current_status)
            if "occupancy_status" in row:
                row["occupancy_status"] = VehiclePosition.OccupancyStatus.Name(vehicle.occupancy_status)
            rows.append(row)
    return message.header.timestamp, rows


def json_poll(document: object) -> Poll:
    message = _members(document)
    entities = message.get("entity", message.get("entities")) or []
    if not isinstance(entities, list) or not message.keys() & {"header", "entity", "entities"}:
        return None
    rows = []
    for entity in map(_members, entities):
        if (vehicle := _members(entity.get("vehicle"))) and entity.get("isdeleted") is not True:
            parts = {
                part: _members(vehicle.get(part)) if part else vehicle for part in ("vehicle", "position", "trip", None)
            }
            row = {name: parts[part].get(_folded(key)) for name, (part, key) in _FIELDS.items()}
            rows.append(row | {"entity_id": entity.get("id"), "timestamp": _whole(row["timestamp"])})
    return _whole(_members(message.get("header")).get("timestamp")), rows


def _whole(value: object) -> object:
    """JavaScript's bindings write a 64-bit number as two halves."""
    return value.get("low") if isinstance(value, dict) else value


@lru_cache(maxsize=1024)
def _folded(key: str) -> str:
    return key.replace("_", "").lower()


def _members(value: object) -> Row:
    return {_folded(key): item for key, item in value.items()} if isinstance(value, dict) else {}


def open_protobuf_poll(member: Member, settings: TraceSettings) -> Iterator[TraceTable]:
    return open_polls(member.name, lambda: [protobuf_poll(read_whole(member))])


def open_json_polls(member: Member, settings: TraceSettings) -> Iterator[TraceTable]:
    start = first_text(member, settings)
    is_whole = is_one_document(start.removeprefix("[")) or start.partition("\n")[0].rstrip().endswith("[")
    return open_polls(member.name, lambda: map(json_poll, read_documents(member, settings, is_whole=is_whole)))


def open_polls(name: str, polls: Callable[[], Iterable[Poll]]) -> Iterator[TraceTable]:
    # A feed does not say whose it is, but the archives of two differ in their paths by more than dates.
    source = " ".join(
        re.findall(r"[^\W\d_]{2,}|(?<![^/])[^\W\d_]\b", re.sub(r"(\.[a-z]\w*)+$|\.zip(?=/)", "", name))[-3:]
    )

    def read(roles: Roles) -> Iterator[pl.DataFrame]:
        held: list[Row] = []
        for poll in polls():
            held += [{MALFORMED: True}] if poll is None else _completed(*poll, source)
            if len(held) >= BATCH_ROWS:
                yield _frame(held, roles)
                held = []
        yield _frame(held, roles)

    yield TraceTable("GTFS-realtime", NAMES, read, is_utc=True, may_be_faulty=True)


def _completed(header_time: object, rows: list[Row], source: str) -> list[Row]:
    """Every field of the specification is optional, so ids and times come from the best that there is."""
    times = [_seconds(row.get("timestamp")) for row in rows]
    known = sorted(filter(None, times))
    # The fixes themselves vouch for the poll's time, in case the header's clock is wrong.
    polled_s = min(filter(None, [_seconds(header_time), *known[len(known) * 3 // 4 :][:1]]), default=0)
    # An entity's id may change with every message, so the trip identifies a vehicle better. Ids that are only row
    # numbers identify nothing.
    is_numbered = {str(row["entity_id"]) for row in rows} <= set(map(str, range(2 * len(rows) + 1)))
    keys = ["vehicle_id", "label", "license_plate", "journey"]
    if not is_numbered:
        keys.append("entity_id")
    for row in rows:
        row["journey"] = row.get("trip_id") and " ".join(
            str(row[key]) for key in ("trip_id", "start_time") if row.get(key)
        )
    for row, time_s in zip(rows, times, strict=True):
        row["vehicle_id"] = str(next((row[key] for key in keys if row.get(key)), ""))
        row[OUTDATED] = 0 < time_s < polled_s - OUTDATED_AFTER_S
        if row[OUTDATED] or row.get("timestamp") in (None, 0, "0"):
            row["timestamp"] = polled_s if row[OUTDATED] else header_time or None
        # National feeds put the operator's code in the entity's id, as in 2025-03-21:ARR:6046:1018.
        code = re.search(r"(?:^|:)([A-Za-z]{2,}):", str(row["entity_id"]))
        row[FEED] = code[1] if code else source
    counts = Counter((row["vehicle_id"], row[FEED]) for row in rows)
    for row in rows:
        if counts[row["vehicle_id"], row[FEED]] > 1:  # several vehicles under one id, perhaps
            row[FEED] += f" {row.get('trip_id') or row.get('start_time') or row['entity_id']}"
    return rows


def _seconds(value: object) -> int:
    """0 unless it is in the unit that the specification asks for."""
    return int(str(value)) if re.fullmatch(r"[0-9]{9,10}", str(value)) else 0


def _frame(rows: list[Row], roles: Roles) -> pl.DataFrame:
    def column(name: str) -> pl.Series:
        values = pl.Series([None if (value := row.get(name)) is None else str(value) for row in rows], dtype=pl.String)
        if name not in _FLOATS:
            return values
        # They are 32-bit numbers, so that every form of one poll gives the same digits.
        return values.cast(pl.Float32, strict=False).cast(pl.String).fill_null(values)

    flags = {name: pl.Series([bool(row.get(name)) for row in rows], dtype=pl.Boolean) for name in (MALFORMED, OUTDATED)}
    return pl.DataFrame({role: column(NAMES[index]) for role, index in roles.items()} | flags | {FEED: column(FEED)})
