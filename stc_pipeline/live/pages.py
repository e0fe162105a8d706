"""Where a reply's next page is."""

import json
import re
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qsl, urlencode, urljoin, urlsplit

from stc_pipeline.config.live import FROM_ENVIRONMENT, Feed

# In lower case and without punctuation: the fields by which JSON replies say whether there are more, or where.
MORE_FLAG = re.compile(r"hasnext(page)?|(has)?more[a-z]*|(is)?truncated|exceededtransferlimit|limitexceeded")
NEXT_FIELD = re.compile(r"(odata)?next(page)?(cursor|token|url|link)?")


def next_url(feed: Feed, url: str, body: bytes, link: str | None) -> str | None:
    """By the Link header, or else by the feed's cursor."""
    if link is None and feed.cursor_field:
        fields = _outer_fields(body)
        cursor = fields.get(feed.cursor_field)
        if cursor in (None, "") or False in _flags(fields):
            return None
        if feed.cursor_parameter:
            return _with_query(url, {feed.cursor_parameter: str(cursor)})
        link = str(cursor)
    if link is None:
        return None
    # A server may leave the keys out of its links.
    link, given = urljoin(url, link), _query(url)
    names = [name for name, value in _query(feed.url).items() if FROM_ENVIRONMENT.search(value) and name in given]
    missing = {name: given[name] for name in names if name not in _query(link)}
    return _with_query(link, missing) if missing else link


def says_there_is_more(body: bytes) -> bool:
    fields = _outer_fields(body)
    if flags := _flags(fields):
        return any(flags)
    return any(value and NEXT_FIELD.fullmatch(_plain_name(path)) for path, value in fields.items())


def _outer_fields(body: bytes) -> dict[str, Any]:
    """By dotted path, the values of a JSON reply that are in no list, and so belong to no record."""

    def fields(value: Any, path: str) -> dict[str, Any]:
        if not isinstance(value, dict):
            return {} if isinstance(value, list) else {path[1:]: value}
        return {inner: found for name, each in value.items() for inner, found in fields(each, f"{path}.{name}").items()}

    with suppress(ValueError, RecursionError):
        return fields(json.loads(body), "")
    return {}


def _flags(fields: dict[str, Any]) -> list[bool]:
    return [
        value for path, value in fields.items() if isinstance(value, bool) and MORE_FLAG.fullmatch(_plain_name(path))
    ]


def _plain_name(path: str) -> str:
    return re.sub("[^a-z]", "", path.rpartition(".")[2].lower())


def _query(url: str) -> dict[str, str]:
    return dict(parse_qsl(urlsplit(url).query, keep_blank_values=True))


def _with_query(url: str, values: dict[str, str]) -> str:
    """Other parameters stay as they are, also those that come twice."""
    parts, known = urlsplit(url), _query(url)
    changed = {name: value for name, value in values.items() if known.get(name) != value}
    kept = [pair for pair in parse_qsl(parts.query, keep_blank_values=True) if pair[0] not in changed]
    return parts._replace(query=urlencode([*kept, *changed.items()])).geturl()
