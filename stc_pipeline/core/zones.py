"""Time zones by DuckDB's rules.

The system, Polars and DuckDB each carry their own rules, of different ages. SQL can only use DuckDB's, so everything
else takes its offsets from there too. Otherwise a record could have one hour in Python and another in a query.
"""

import hashlib
import io
import struct
from datetime import date, datetime
from functools import cache
from zoneinfo import ZoneInfo

from stc_pipeline.core.errors import StcError

# Offsets are sampled from 1970 to 2100, this far apart. No zone has kept an offset for less.
END_S, SAMPLE_S = 4_102_444_800, 5 * 86_400
# Clocks change on a quarter of an hour.
QUARTER_S = 900
_OFFSET = "timezone(to_timestamp({}))"
_CHANGES = f"""
    with sampled as (select t, {_OFFSET.format("t")} as offset_s from range(0, {END_S}, {SAMPLE_S}) as samples (t)),
    spans as (select t, offset_s from sampled qualify offset_s is distinct from lag(offset_s) over (order by t))
    select min(t - back), offset_s
    from spans, range(0, {SAMPLE_S}, {QUARTER_S}) as quarters (back)
    where {_OFFSET.format("t - back")} = offset_s
    group by t, offset_s
    order by t
"""


@cache
def _changes(name: str) -> list[tuple[int, int]]:
    """Each instant at which the offset from UTC changes, and the new offset, in seconds."""
    if name == "UTC":
        return [(0, 0)]
    import duckdb

    with duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False}) as session:
        try:
            session.execute("set timezone = ?", [name])
        except duckdb.Error:
            raise StcError(f"DuckDB does not know the time zone {name}. Choose another name for it.") from None
        return session.execute(_CHANGES).fetchall()


@cache
def zone(name: str) -> ZoneInfo:
    """Made by way of a TZif file (RFC 8536), so that ZoneInfo deals with skipped and repeated hours."""
    instants, offsets = zip(*_changes(name), strict=True)
    kinds = list(dict.fromkeys(offsets))

    def header(n_changes: int, n_kinds: int) -> bytes:
        return struct.pack(">4sc15x6l", b"TZif", b"2", 0, 0, 0, n_changes, n_kinds, 1)

    def kind(offset_s: int) -> bytes:
        return struct.pack(">lBB", offset_s, 0, 0)

    legacy = header(0, 1) + kind(0) + b"\0"
    changes = struct.pack(f">{len(instants)}q", *instants) + bytes(map(kinds.index, offsets))
    rules = header(len(instants), len(kinds)) + changes + b"".join(map(kind, kinds)) + b"\0\n\n"
    return ZoneInfo.from_file(io.BytesIO(legacy + rules), name)


def today(name: str) -> date:
    return datetime.now(zone(name)).date()


def rules_digest(name: str) -> str:
    """Changes when an upgrade brings new rules for the zone."""
    return hashlib.sha256(repr(_changes(name)).encode()).hexdigest()[:16]
