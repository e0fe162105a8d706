"""The keys of a feed or a webhook: taken from the environment, and blanked wherever a reply repeats them."""

import codecs
import os
import re
from collections.abc import Iterable
from html import escape
from urllib.parse import quote

from stc_pipeline.config.live import FROM_ENVIRONMENT, Address
from stc_pipeline.core.errors import StcError

# Blanking a shorter value, such as a version number that is kept in the environment, would damage the records.
SHORTEST_KEY = 6


def keys_of(feed: Address) -> dict[str, str]:
    names = [*FROM_ENVIRONMENT.findall(feed.url), *feed.headers_from_env.values()]
    if not all(os.environ.get(name, "").strip() for name in names):
        # A key that was written in place of its variable's name must not be printed.
        missing = [name for name in names if not os.environ.get(name, "").strip()]
        shown = [name if name.replace("_", "").isalpha() and name.isupper() else "its variable" for name in missing]
        raise StcError(f"{feed.title} takes a key from the environment. Set {', '.join(shown)} there.")
    return {name: os.environ[name].strip() for name in names}


def keyed_request(address: Address, safe: str = "") -> tuple[str, dict[str, str]]:
    """The URL and the headers, with the keys in them. In the URL, only the letters in `safe` are not escaped."""
    keys = keys_of(address)
    url = FROM_ENVIRONMENT.sub(lambda found: quote(keys[found[1]], safe), address.url)
    return url, {"User-Agent": "stc-pipeline"} | {
        header: keys[name] for header, name in address.headers_from_env.items()
    }


def without_keys(data: bytes, keys: Iterable[str]) -> bytes:
    """Some servers repeat the request, keys and all. Blanks of the same length keep a binary reply readable."""
    # A header's value may be a word such as Bearer, and then the key.
    secrets = {part for key in keys for part in (key, key.split()[-1]) if len(part) >= SHORTEST_KEY}
    if secrets and data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", "replace").encode()
    for secret in sorted(secrets, key=len, reverse=True):
        if secret.isdigit():  # it may stand as a number, and its digits may be a part of any other number
            data = re.sub(rb"(?<![\d.])%b(?!\.?\d)" % secret.encode(), b"1" * len(secret), data)
        else:
            data = re.sub(b"".join(map(_spellings, secret)), lambda found: b"*" * len(found[0]), data)
    return data


def _spellings(letter: str) -> bytes:
    """A pattern for the letter as itself, and as a URL, JSON, XML or HTML would escape it."""
    code, plain = ord(letter), [re.escape(letter), re.escape(escape(letter))]
    in_url = "".join(f"%(?:25)*{byte:02x}" for byte in letter.encode())
    escaped = f"(?i:{in_url}|\\\\+u{code:04x}|&#0*{code};|&#x0*{code:x};)"
    if not letter.isalnum():
        plain += [r"\\+" + re.escape(letter), r"\+" if letter == " " else r"&\w+;"]
    return f"(?:{'|'.join([escaped, *reversed(plain)])})".encode()
