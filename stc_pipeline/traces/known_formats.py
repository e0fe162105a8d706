"""Every format of trace files: its suffixes, how a file of it is recognised, and the function that reads it."""

import re
from typing import NamedTuple


class Format(NamedTuple):
    reader: str
    """A function in formats/, as `module:name`. It takes a Member and the settings, and yields TraceTables."""
    suffixes: str
    """A regular expression, like the next three fields. A file is of the format if it matches any of those three."""
    first_bytes: bytes | None = None
    first_text: str | None = None
    """Matched against the start of the text, after any blank space."""
    name: str | None = None

    def fits(self, name: str, head: bytes, text: str) -> bool:
        return bool(
            (self.first_bytes is not None and re.match(self.first_bytes, head))
            or (self.first_text is not None and re.match(self.first_text, text))
            or (self.name is not None and head and re.search(self.name, name))
        )


# A poller saves whatever it is sent, even an error page. A file with such a name is always read as a poll, so that a
# bad one loses only that poll.
POLL_NAME = r"(?i)\.(pb|protobuf|gtfsrt)(\.(gz|bz2|xz))?$"
# A message opens with its header, and that with a short version such as "2.0".
POLL_BYTES = rb"(?s)\x0a[\x80-\xff]?[\x00-\x7f]\x0a[\x00-\x08]|.{0,40}\x0a\x03[12]\.0\x10"
# After any comments and declarations comes a root element that is not GPX's.
OTHER_XML = r"(?s)(?:<!--.*?-->\s*|<[?!](?!--)[^>]*>\s*)*+<(?!(?:[\w.-]+:)?gpx\b)\w"
# The first that fits is taken.
FORMATS = (
    Format("parquet:open_parquet", "(?:geo)?parquet|pq", rb"PAR1"),
    Format("workbook:open_workbook", "xlsx", rb"PK\x03\x04|\xd0\xcf\x11\xe0"),
    Format(
        "gtfs_realtime:open_json_polls",
        "json",
        first_text=r'(?i)\[?\s*\{\s*"(header"\s*:\s*\{\s*"(gtfs|timestamp|incr)|entit(y|ies)"\s*:\s*\[)',
    ),
    Format("gtfs_realtime:open_protobuf_poll", "pbf?|protobuf|gtfsrt|bin", POLL_BYTES, name=POLL_NAME),
    Format("xml_documents:open_xml", "xml", first_text=OTHER_XML),
    Format("gpx:open_gpx", "gpx", first_text="<"),
    Format("json_lines:open_documents", "(?:nd|geo)?jsonl?", first_text=r"\{|\[\s*[{\]]"),
    Format("trackers:open_plt", "plt", first_text=r"(?i)(Geolife trajectory|OziExplorer Track).*\s+WGS ?84"),
    Format("trackers:open_rec", "rec", first_text=r"\d{4}-\d\d-\d\dT\S+\t.*\t\{"),
    Format("delimited:open_delimited", "[ctp]sv|tab|txt|dat", first_text=""),
)
