"""Telling formats apart, by content rather than by name."""

import pkgutil
import re
from collections.abc import Iterator

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import NotTraces
from stc_pipeline.traces.formats.streams import Member, first_text
from stc_pipeline.traces.formats.table import TraceTable
from stc_pipeline.traces.known_formats import FORMATS

# Maps and firmware have these suffixes too.
_OTHER_BINARY = re.compile(r"\.(pbf|bin)$", re.IGNORECASE)


def open_tables(member: Member, settings: TraceSettings) -> Iterator[TraceTable]:
    """No table for an empty file, one for most, and one a sheet for a workbook."""
    text = first_text(member, settings)
    found = next(known for known in FORMATS if known.fits(member.name, member.head, text))
    if found.first_bytes is None and _OTHER_BINARY.search(member.name) and b"\0" in member.head:
        raise NotTraces(member.name, "it is not GTFS-realtime", "Leave it out with traces.exclude")
    tables: Iterator[TraceTable] = pkgutil.resolve_name(f"{__package__}.{found.reader}")(member, settings)
    return tables
