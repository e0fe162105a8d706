"""GPX track points. A file is one vehicle, unless `vehicle_column = "name"` makes each named track one."""

import codecs
import re
from collections.abc import Iterator
from xml.parsers import expat

import polars as pl

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.core.text import OR_WESTERN
from stc_pipeline.traces.formats.streams import FIRST_BLOCK_BYTES, Member, encoding_of
from stc_pipeline.traces.formats.table import TraceTable
from stc_pipeline.traces.inference.columns import Roles

NAMES = ["time", "lon", "lat", "speed_mps", "course", "name", "fix", "sat"]
_FIELDS = {"time": 0, "speed": 3, "course": 4, "bearing": 4, "heading": 4, "fix": 6, "sat": 7}


class _Points:
    """Collects points as the parser meets them, so that no tree is built."""

    def __init__(self, file: str) -> None:
        self.file = file
        self.path: list[str] = []
        self.text = ""
        self.track_name: str | None = None
        self.point: list[str | None] = []
        self.finished: list[list[str | None]] = []

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if not self.path and tag != "gpx":
            raise InputError(self.file, f"it is XML (<{tag}>) but not GPX", "Leave it out of traces.paths")
        self.path.append(tag)
        self.text = ""
        if tag == "trkpt":
            self.point = [None, attributes.get("lon"), attributes.get("lat"), None, None, self.track_name, None, None]

    def add_text(self, text: str) -> None:
        self.text = (self.text + text).lstrip()[:1000]

    def end(self, _: str) -> None:
        tag = self.path.pop()
        if tag == "trkpt":
            self.finished.append(self.point)
        elif tag in _FIELDS and "trkpt" in self.path:
            self.point[_FIELDS[tag]] = self.text
        elif tag == "name" and self.path[-1] == "trk":
            self.track_name = self.text
        elif tag == "trk":
            self.track_name = None

    def refuse_entity(self, *_: object) -> None:
        raise InputError(self.file, "it declares XML entities, which GPX has no use for", "Remove its DOCTYPE")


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


def open_gpx(member: Member, settings: TraceSettings) -> Iterator[TraceTable]:
    encoding = _encoding(member, settings)

    def read(roles: Roles) -> Iterator[pl.DataFrame]:
        points = _Points(member.name)
        parser = expat.ParserCreate("utf-8")
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = points.start, points.end
        parser.CharacterDataHandler, parser.EntityDeclHandler = points.add_text, points.refuse_entity
        member.stream.seek(0)
        decoder, is_first = codecs.getincrementaldecoder(encoding)(OR_WESTERN), True
        while True:
            data = member.stream.read(FIRST_BLOCK_BYTES)
            text = decoder.decode(data, not data)
            parser.Parse((text.lstrip("\ufeff \t\r\n") if is_first else text).encode(), not data)
            is_first = False
            rows, points.finished = points.finished, []
            yield pl.DataFrame(
                {role: pl.Series([row[index] for row in rows], dtype=pl.String) for role, index in roles.items()}
            )
            if not data:
                return

    yield TraceTable("GPX", NAMES, read, is_utc=True)
