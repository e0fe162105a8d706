"""Where a report may fetch street tiles from."""

import re
from dataclasses import dataclass

from stc_pipeline.core.errors import StcError

ORIGIN = re.compile(r"https?://[A-Za-z0-9.-]+(:\d+)?(?=/)")


@dataclass(frozen=True)
class Basemap:
    url: str
    credit: str = ""

    def __post_init__(self) -> None:
        if not ORIGIN.match(self.url) or not all(slot in self.url for slot in ("{z}", "{x}", "{y}")):
            example = "https://tiles.example.org/{z}/{x}/{y}.png"
            raise StcError(f"--basemap is not an address of map tiles. Write it like {example}, with one host.")

    @property
    def source(self) -> str:
        """For the page's content security policy, which lets it reach this server and no other."""
        return " " + "/".join(self.url.split("/")[:3])
