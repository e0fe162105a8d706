"""The [live] table of stc.toml."""

import re
from typing import ClassVar, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from stc_pipeline.config.section import Section
from stc_pipeline.core.errors import StcError

FROM_ENVIRONMENT = re.compile(r"\$\{(\w+)\}")
# A parameter of a URL whose name ends in a word for a credential, unless its value comes from the environment.
KEY_WORDS = "(api|app|access|auth|secret)?(key|token)|secret|auth|authorization|passw(or)?d|pwd|sig|signature|app_?id"
WRITTEN_KEY = re.compile(rf"(?P<name>[?&](?:[^=&]*(?:[_.-]|[a-z](?=[A-Z])))?(?i:{KEY_WORDS})=)(?!\$\{{)(?P<key>[^&#]+)")


class Address(Section):
    SETTING: ClassVar[str]
    url: str
    headers_from_env: dict[str, str] = Field(default={})

    @field_validator("url")
    @classmethod
    def _holds_no_key(cls, url: str) -> str:
        # Not a ValueError, whose message would repeat the value.
        if WRITTEN_KEY.search(url) or re.match(r"\w+://[^/]*@", url):
            raise StcError(
                f"{cls.SETTING}: a url holds a key or password. Put it in the environment, and name it in the url as "
                "${FEED_KEY}, or in headers_from_env."
            )
        if not re.match(r"https?://[^/?#]", url) or FROM_ENVIRONMENT.search(url.split("/")[2].partition("?")[0]):
            raise StcError(f"{cls.SETTING}: a url must start with http:// or https:// and the name of a server.")
        return url

    @property
    def title(self) -> str:
        """In messages. A hook's path is often its secret."""
        return f"{type(self).__name__.lower()} {urlsplit(self.url).netloc}"


class Webhook(Address):
    SETTING = "live.webhooks"


class Feed(Address):
    SETTING = "live.feeds"

    name: str = Field(default="", pattern=r"^([A-Za-z0-9][\w-]*)?$")
    every_s: float | None = Field(default=None, gt=0)
    cursor_field: str | None = None
    """The dotted path in a JSON reply of the next page's cursor, or without `cursor_parameter` of its address."""
    cursor_parameter: str | None = None

    @property
    def title(self) -> str:
        return f"feed {self.label}"

    @property
    def label(self) -> str:
        """Its name in messages, and that of its folder."""
        parts = urlsplit(FROM_ENVIRONMENT.sub("", self.url))
        return (
            self.name or "-".join(re.findall(r"[a-z0-9]+", f"{parts.hostname} {parts.path} {parts.query}".lower()))[:80]
        )


class LiveSettings(Section):
    every_s: float = Field(default=60, gt=0, description="Time between ticks of `stc live`, and between polls.")
    horizon_s: int = Field(default=3600, ge=0, le=6 * 3600, description="How far ahead a tick forecasts.")
    feeds: list[Feed] = Field(
        default=[], description='Feeds to poll: [{ url = "...", headers_from_env = { "x-api-key" = "FEED_KEY" } }]'
    )
    timeout_s: float = Field(
        default=20, gt=0, description="Longest wait for the whole of a feed's reply, or for a hook's."
    )
    max_reply_mb: float = Field(default=50, gt=0, description="Largest reply of a feed, once unpacked.")
    stale_after_s: float = Field(
        default=600,
        gt=0,
        description="The live speeds are stale once the newest record, or the last tick, is this old.",
    )
    webhooks: list[Webhook] = Field(
        default=[], description='Addresses to post each change to: [{ url = "...", headers_from_env = {} }]'
    )
    alert_min_delay_s: float = Field(
        default=600, ge=0, description="A jam is posted once the fleet has lost this long in it, beyond the usual."
    )
    alert_min_vehicles: int = Field(default=3, ge=1, description="And once this many vehicles have lost time in it.")

    @model_validator(mode="after")
    def _feeds_differ(self) -> Self:
        if len({feed.label for feed in self.feeds}) < len(self.feeds):
            raise StcError('live.feeds: two feeds would share a folder. Give each a name, as in name = "north".')
        return self
