"""Unpacking a file and decoding it into blocks of whole UTF-8 lines."""

import bz2
import codecs
import gzip
import io
import lzma
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, cast

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError, NotTraces
from stc_pipeline.core.text import decode_text, detect_encoding
from stc_pipeline.traces.sources import is_trace_name

BLOCK_BYTES = 4 << 20
FIRST_BLOCK_BYTES = 1 << 20  # small, so that a look at a file is quick
MAX_NESTING = 3
MAX_WORKBOOK_GB = 2  # a sheet is read whole
MAX_LINES_IN_A_FIELD = 20


@dataclass
class Member:
    """A plain file, or one file of an archive."""

    name: str
    stream: IO[bytes]
    head: bytes
    is_encoding_guessed: bool = False


class _Budget:
    """What one source may still unpack to, over all its members."""

    def __init__(self, name: str, settings: TraceSettings) -> None:
        self.name, self.limit_gb, self.left = name, settings.max_unpacked_gb, settings.max_unpacked_gb * 1e9

    def spend(self, size: int) -> None:
        self.left -= size
        if self.left < 0:
            cause = f"it unpacks to more than {self.limit_gb:g} GB"
            raise InputError(self.name, cause, "Split it, or raise traces.max_unpacked_gb")


class _Metered(io.BufferedIOBase):
    """A stream that does not declare its unpacked size, and so is measured as it is read."""

    def __init__(self, stream: io.BufferedIOBase, budget: _Budget) -> None:
        self.stream, self.budget, self.furthest = stream, budget, 0

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size < 0:
            return b"".join(iter(lambda: self.read(BLOCK_BYTES), b""))
        data = self.stream.read(size)
        self.budget.spend(max(self.tell() - self.furthest, 0))
        self.furthest = max(self.furthest, self.tell())
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        while whence == io.SEEK_END and self.read(BLOCK_BYTES):
            pass
        return self.stream.seek(offset, whence)

    def tell(self) -> int:
        return self.stream.tell()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True


def members(path: Path, name: str, settings: TraceSettings) -> Iterator[Member]:
    """The plain files in a source. Packing is told by content, since names often lie."""
    with path.open("rb") as stream:
        yield from _unpack(stream, name, _Budget(name, settings), 0)


def _unpack(stream: IO[bytes], name: str, budget: _Budget, depth: int) -> Iterator[Member]:
    if depth > MAX_NESTING:
        raise InputError(name, "archives are nested too deeply", "Unpack it first")
    head = stream.read(4096)
    stream.seek(0)
    unpack: Any = None
    if head.startswith(b"\x1f\x8b"):
        unpack = gzip.open
    elif head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        unpack = bz2.open
    elif head.startswith(b"\xfd7zXZ"):
        unpack = lzma.open
    if unpack:
        with unpack(stream) as inner:
            yield from _unpack(cast(IO[bytes], _Metered(inner, budget)), name, budget, depth + 1)
    elif head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(stream) as archive:
            size = sum(item.file_size for item in archive.infolist())
            budget.spend(size)
            if "xl/workbook.xml" in archive.namelist():
                if size > MAX_WORKBOOK_GB * 1e9:
                    raise InputError(name, f"the workbook unpacks to over {MAX_WORKBOOK_GB} GB", "Save it as CSV")
                stream.seek(0)
                yield Member(name, stream, head)
                return
            for item in _trace_items(archive, name):
                with archive.open(item) as inner:
                    yield from _unpack(inner, f"{name}/{item.filename}", budget, depth + 1)
    elif head[257:262] == b"ustar":
        yield from _untar(stream, name, budget, depth)
    else:
        yield Member(name, stream, head)


def _untar(stream: IO[bytes], name: str, budget: _Budget, depth: int) -> Iterator[Member]:
    """In one pass, each file copied aside: going back in a packed stream means unpacking it from its start."""
    with tarfile.open(fileobj=stream, mode="r|") as archive:
        for item in archive:
            if item.isfile() and is_trace_name(item.name.rpartition("/")[2]) and (inner := archive.extractfile(item)):
                budget.spend(item.size)
                with tempfile.SpooledTemporaryFile(BLOCK_BYTES) as copy:
                    shutil.copyfileobj(inner, copy)
                    copy.seek(0)
                    yield from _unpack(copy, f"{name}/{item.name}", budget, depth + 1)


def _trace_items(archive: zipfile.ZipFile, name: str) -> list[zipfile.ZipInfo]:
    files = [item for item in archive.infolist() if not item.is_dir()]
    items = [item for item in files if is_trace_name(item.filename.rpartition("/")[2])]
    if {"stops.txt", "stop_times.txt"} <= {item.filename.rpartition("/")[2] for item in files}:
        raise NotTraces(
            name, "it is a static GTFS feed", "To tell dwell at its stops from traffic, set traces.gtfs to it"
        )
    if files and not items:
        raise InputError(name, "the archive holds no trace files", "Leave it out of traces.paths")
    if any(item.flag_bits & 1 for item in items):
        raise InputError(name, "the archive needs a password", "Unpack it first")
    return sorted(items, key=lambda item: item.filename)


def first_text(member: Member, settings: TraceSettings) -> str:
    return member.head.decode(encoding_of(member.head, settings), "ignore").lstrip("\ufeff \t\r\n")


def encoding_of(head: bytes, settings: TraceSettings) -> str:
    return detect_encoding(head, None if settings.encoding == "auto" else settings.encoding)


def text_blocks(member: Member, settings: TraceSettings) -> Iterator[bytes]:
    """Blocks of lines that end in LF. Only the file's last line can lack it."""
    rest = b""
    for data in _recoded(member, settings):
        block = rest + data
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        _check_line_lengths(block, member.name, settings.max_line_bytes)
        end = _end_of_last_record(block)
        rest = block[end:]
        if end:
            yield valid_utf8(block[:end], member)
    # DOS ends files with Ctrl-Z, and a crash can leave zeros.
    if rest := rest.rstrip(b"\x1a\0"):
        yield valid_utf8(rest, member)


def cut_records(block: bytes, size: int) -> Iterator[bytes]:
    """A block in parts of about `size` bytes, each of whole records."""
    start = 0
    while start < len(block):
        end = start + (_end_of_last_record(block[start : start + size]) or len(block))
        yield block[start:end]
        start = end


def _recoded(member: Member, settings: TraceSettings) -> Iterator[bytes]:
    encoding = encoding_of(member.head, settings)
    decoder = codecs.getincrementaldecoder(encoding)()
    member.stream.seek(0)
    is_first = True
    while data := member.stream.read(FIRST_BLOCK_BYTES if is_first else BLOCK_BYTES):
        try:
            data = data if encoding == "utf-8" else decoder.decode(data).encode()
        except UnicodeError:
            raise InputError(member.name, f"it is not {encoding} text", "Correct traces.encoding") from None
        while is_first and data.startswith(codecs.BOM_UTF8):
            data = data.removeprefix(codecs.BOM_UTF8)
        yield data
        is_first = False


def _check_line_lengths(block: bytes, name: str, limit: int) -> None:
    start = 0
    while len(block) - start > limit:
        end = block.rfind(b"\n", start, start + limit + 1)
        if end < 0:
            fix = "Check that it has one record a line, or raise traces.max_line_bytes"
            raise InputError(name, f"a line is longer than {limit:,} bytes", fix)
        start = end + 1


def _end_of_last_record(block: bytes) -> int:
    """The last line end outside quotes; the last of all if a stray quote hides it."""
    last = end = block.rfind(b"\n") + 1
    if b'"' not in block:
        return last
    quotes = block.count(b'"', 0, end)
    for _ in range(MAX_LINES_IN_A_FIELD):
        if quotes % 2 == 0:
            return end or last
        start = block.rfind(b"\n", 0, end - 1) + 1
        quotes, end = quotes - block.count(b'"', start, end), start
    return last


def valid_utf8(block: bytes, member: Member) -> bytes:
    if block.isascii():
        return block
    text, is_guessed = decode_text(block)
    member.is_encoding_guessed |= is_guessed
    return text.encode() if is_guessed else block
