"""XML, such as SIRI's. It becomes the document that JSON would give, and is searched for records in the same way."""

import codecs
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, Protocol
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.core.text import OR_WESTERN
from stc_pipeline.traces.formats.json_lines import MAX_LIST_BYTES, document_tables
from stc_pipeline.traces.formats.nesting import has_role
from stc_pipeline.traces.formats.streams import FIRST_BLOCK_BYTES, Member, encoding_of
from stc_pipeline.traces.formats.table import TraceTable

MAX_DEPTH = 100
# XML cannot write an empty list, so a reply of SIRI or OneBusAway that met no vehicle has to be known by its names.
_DELIVERY, _ACTIVITY, _LIST = "VehicleMonitoringDelivery", "VehicleActivity", "list"


class Target(Protocol):
    def start(self, tag: str, attributes: dict[str, str], /) -> object: ...
    def data(self, text: str, /) -> object: ...
    def end(self, tag: str, /) -> object: ...


def parse_xml(member: Member, settings: TraceSettings, target: Target) -> Iterator[int]:
    """Hand the elements to `target`, without their prefixes. After each block, yield the number of bytes read."""
    depth = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_DEPTH:
            raise InputError(member.name, f"its elements are nested over {MAX_DEPTH} deep", "Export it again")
        target.start(tag.rpartition(":")[2], attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        target.end(tag.rpartition(":")[2])

    def refuse_entity(*_: object) -> None:
        raise InputError(member.name, "it declares XML entities, which traces have no use for", "Remove its DOCTYPE")

    parser = expat.ParserCreate("utf-8")
    parser.buffer_text = parser.specified_attributes = True  # a DOCTYPE's defaults would multiply as entities do
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = target.data, refuse_entity
    decoder, size = codecs.getincrementaldecoder(_encoding(member, settings))(OR_WESTERN), 0
    member.stream.seek(0)
    while data := member.stream.read(FIRST_BLOCK_BYTES):
        text = decoder.decode(data)
        parser.Parse((text if size else text.lstrip("\ufeff \t\r\n")).encode())
        yield (size := size + len(data))
    parser.Parse(decoder.decode(b"", True).encode(), True)
    yield size


def _encoding(member: Member, settings: TraceSettings) -> str:
    """As its declaration says, unless a byte-order mark or the setting does. Expat knows few encodings itself."""
    found = encoding_of(member.head, settings)
    declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.:-]+)", member.head)
    # A declaration that can be read as ASCII is not in UTF-16, whatever it says.
    if not declared or settings.encoding != "auto" or re.match(rb"(?i)utf-?(16|32)", declared[1]):
        return found
    try:
        "".encode(declared[1].decode())
    except LookupError:
        cause = f"it declares the unknown encoding {declared[1].decode()!r}"
        raise InputError(member.name, cause, "Set traces.encoding") from None
    return declared[1].decode()


def open_xml(member: Member, settings: TraceSettings) -> Iterator[TraceTable]:
    builder = TreeBuilder()
    if any(size > MAX_LIST_BYTES for size in parse_xml(member, settings, builder)):
        raise InputError(member.name, "it is one document of over 100 MB", "Split it, or add it to traces.exclude")
    root = builder.close()
    # What repeats in one place is a list everywhere, also where it has a single item.
    lists = {(_DELIVERY, _ACTIVITY)}
    for parent in root.iter():
        lists.update((parent.tag, tag) for tag, count in Counter(child.tag for child in parent).items() if count > 1)
    for table in document_tables("XML", [_as_json(root, lists)], member, settings):
        if not has_role(table.names, "lon", settings):
            cause = f"it is XML (<{root.tag}>) but not GPX, and no positions were found in it"
            raise InputError(member.name, cause, "Set traces.lon_column and traces.lat_column, or leave it out")
        yield table


def _as_json(element: Element, lists: set[tuple[str, str]]) -> Any:
    """Attributes and children become fields."""
    fields: dict[str, Any] = {name: value for name, value in element.items() if not re.match("xml|xsi:", name)}
    if element.tag == _DELIVERY and element.find("ErrorCondition") is None:
        fields[_ACTIVITY] = []
    for child in element:
        value, text = _as_json(child, lists), (child.text or "").strip() or None
        if (element.tag, child.tag) in lists:
            if not isinstance(fields.get(child.tag), list):
                fields[child.tag] = []
            fields[child.tag].append(value or text)
        elif text:  # it has the same name whether or not there are attributes beside it
            fields |= {child.tag: text} | {f"{child.tag}.{name}": inner for name, inner in value.items()}
        else:
            fields[child.tag] = value or ([] if child.tag == _LIST else None)
    return fields
