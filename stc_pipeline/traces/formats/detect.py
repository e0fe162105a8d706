"""Telling formats apart, by content rather than by name."""

import re
from collections.abc import Iterator
from functools import partial

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError, NotTraces
from stc_pipeline.traces.formats import gtfs_realtime
from stc_pipeline.traces.formats.delimited import open_delimited
from stc_pipeline.traces.formats.gpx import open_gpx
from stc_pipeline.traces.formats.gtfs_realtime import open_polls
from stc_pipeline.traces.formats.json_lines import is_one_document, open_json, read_documents, read_whole
from stc_pipeline.traces.formats.parquet import open_parquet
from stc_pipeline.traces.formats.streams import Member, encoding_of
from stc_pipeline.traces.formats.table import TraceTable
from stc_pipeline.traces.formats.trackers import PLT, REC, open_plt, open_rec
from stc_pipeline.traces.formats.workbook import open_workbook

_OTHER_BINARY = re.compile(r"\.(pbf|bin)$", re.IGNORECASE)


def open_tables(member: Member, settings: TraceSettings) -> Iterator[TraceTable]:
    """No table for an empty file, one for most, and one a sheet for a workbook."""
    if member.head.startswith(b"PAR1"):
        return open_parquet(member)
    if member.head.startswith(b"PK\x03\x04"):
        return open_workbook(member, settings)
    if member.head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(member.name, "it is an old or encrypted Excel workbook", "Save it as xlsx or CSV")
    start = member.head.decode(encoding_of(member.head, settings), "ignore").lstrip("\ufeff \t\r\n")
    if gtfs_realtime.JSON.match(start):
        is_whole = is_one_document(start.removeprefix("[")) or start.partition("\n")[0].rstrip().endswith("[")
        polls = partial(read_documents, member, settings, is_whole=is_whole)
        return open_polls(member.name, lambda: map(gtfs_realtime.json_poll, polls()))
    # A poller saves whatever it is sent, an error page too, and that costs one poll.
    if gtfs_realtime.PROTOBUF.match(member.head) or (member.head and gtfs_realtime.SUFFIX.search(member.name)):
        return open_polls(member.name, lambda: [gtfs_realtime.protobuf_poll(read_whole(member))])
    if _OTHER_BINARY.search(member.name) and b"\0" in member.head:
        raise NotTraces(member.name, "it is not GTFS-realtime", "Leave it out with traces.exclude")
    if start.startswith("<"):
        return open_gpx(member, settings)
    if "".join(start.split()).startswith(("{", "[{", "[]")):
        return open_json(member, settings, is_array=is_one_document(start))
    if PLT.match(start):
        return open_plt(member, settings)
    return open_rec(member, settings) if REC.match(start) else open_delimited(member, settings)
