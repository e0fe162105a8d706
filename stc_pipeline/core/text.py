"""Turning bytes into text, for traces and networks alike.

No code page is guessed from the letters. A table has few that are not ASCII, so such a guess is often wrong, and it
would spell one vehicle's id differently from file to file.
"""

import codecs

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# A value for `errors` in decoding.
OR_WESTERN = "stc_western"


def detect_encoding(head: bytes, given: str | None) -> str:
    """By the byte-order mark, or else as given, or else UTF-8 unless every other byte is zero, as in UTF-16."""
    if found := next((name for mark, name in MARKS.items() if head.startswith(mark)), given):
        return found
    for start in (head, head[:4]):  # in other scripts, only the first letters may be ASCII
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if max(even, odd) > max(len(start) / 4, 1) > 4 * min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def decode_text(data: bytes, encoding: str = "utf-8") -> tuple[str, bool]:
    """The text, and whether some bytes were read as Windows-1252 because they are not UTF-8.

    That is done byte by byte, so that one name typed in another editor does not garble the others.
    Other encodings are strict.
    """
    try:
        return data.decode(encoding), False
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise
        return data.decode(errors=OR_WESTERN), True


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Windows-1252, with Latin-1 for its five gaps, so that different ids stay different."""
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(OR_WESTERN, _as_western)
