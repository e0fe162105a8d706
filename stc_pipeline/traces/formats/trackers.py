"""The own files of two tracking tools: GeoLife's .plt and the OwnTracks recorder's .rec."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.traces.formats.delimited import TextDialect, open_delimited
from stc_pipeline.traces.formats.json_lines import open_json, read_whole
from stc_pipeline.traces.formats.streams import Member
from stc_pipeline.traces.formats.table import TraceTable

_PLT_NAMES = ["lat", "lon", "-", "altitude_ft", "days", "date", "time"]


def open_plt(member: Member, settings: TraceSettings) -> Iterator[TraceTable]:
    """Six lines of heading, then times in GMT. GeoLife files a user's trips under USER/Trajectory/."""
    user = re.search(r"([^/]+)/Trajectory/[^/]+$", member.name, re.IGNORECASE)
    for table in open_delimited(member, settings, TextDialect(",", _PLT_NAMES, True, 6, len(_PLT_NAMES))):
        yield replace(table, format="GeoLife", is_utc=True, vehicle=user[1] if user else None)


def open_rec(member: Member, settings: TraceSettings) -> Iterator[TraceTable]:
    """A time, a topic and a JSON message on each line, filed under USER/DEVICE/. Only locations are records."""
    messages = (line.split(b"\t", 2)[-1] for line in read_whole(member).splitlines())
    data = b"\n".join(text for text in messages if not re.search(rb'"_type"\s*:\s*"(?!location")', text))
    if data.strip():
        for table in open_json(Member(member.name, io.BytesIO(data), data[:4096]), settings):
            yield replace(table, format="OwnTracks", vehicle="/".join(member.name.split("/")[-3:-1]) or None)
