"""GPX track points. A file is one vehicle, unless `vehicle_column = "name"` makes each named track one."""

from collections.abc import Iterator

import polars as pl

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.traces.formats.streams import Member
from stc_pipeline.traces.formats.table import TraceTable
from stc_pipeline.traces.formats.xml_documents import parse_xml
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
        if not self.path and tag != "gpx":
            raise InputError(self.file, f"it is XML (<{tag}>) but not GPX", "Leave it out of traces.paths")
        self.path.append(tag)
        self.text = ""
        if tag == "trkpt":
            self.point = [None, attributes.get("lon"), attributes.get("lat"), None, None, self.track_name, None, None]

    def data(self, text: str) -> None:
        self.text = (self.text + text).lstrip()[:1000]

    def end(self, tag: str) -> None:
        self.path.pop()
        if tag == "trkpt":
            self.finished.append(self.point)
        elif tag in _FIELDS and "trkpt" in self.path:
            self.point[_FIELDS[tag]] = self.text
        elif tag == "name" and self.path[-1] == "trk":
            self.track_name = self.text
        elif tag == "trk":
            self.track_name = None


def open_gpx(member: Member, settings: TraceSettings) -> Iterator[TraceTable]:
    def read(roles: Roles) -> Iterator[pl.DataFrame]:
        points = _Points(member.name)
        for _ in parse_xml(member, settings, points):
            rows, points.finished = points.finished, []
            yield pl.DataFrame(
                {role: pl.Series([row[index] for row in rows], dtype=pl.String) for role, index in roles.items()}
            )

    yield TraceTable("GPX", NAMES, read, is_utc=True)
