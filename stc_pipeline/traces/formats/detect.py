"""Telling formats apart, by content rather than by name."""

import re
from collections.abc import Iterator

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.traces.formats.delimited import open_delimited
from stc_pipeline.traces.formats.gpx import open_gpx
from stc_pipeline.traces.formats.json_lines import open_json
from stc_pipeline.traces.formats.parquet import open_parquet
from stc_pipeline.traces.formats.streams import Member, encoding_of
from stc_pipeline.traces.formats.table import TraceTable
from stc_pipeline.traces.formats.workbook import open_workbook

_COLLECTION = re.compile(r'"features"\s*:\s*\[\s*(\{\s*"(type|id|geometry|properties)"|\]\s*\}\s*$)')


def open_tables(member: Member, settings: TraceSettings) -> Iterator[TraceTable]:
    """No table for an empty file, one for most, and one a sheet for a workbook."""
    if member.head.startswith(b"PAR1"):
        return open_parquet(member)
    if member.head.startswith(b"PK\x03\x04"):
        return open_workbook(member, settings)
    if member.head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(member.name, "it is an old or encrypted Excel workbook", "Save it as xlsx or CSV")
    if member.head[257:262] == b"ustar":
        raise InputError(member.name, "it is a tar archive", "Unpack it first")
    start = member.head.decode(encoding_of(member.head, settings), "ignore").lstrip("\ufeff \t\r\n")
    if start.startswith("<"):
        return open_gpx(member)
    if "".join(start.split()).startswith(("{", "[{", "[]")):
        return open_json(member, settings, is_array=start.startswith("[") or bool(_COLLECTION.search(start)))
    return open_delimited(member, settings)
