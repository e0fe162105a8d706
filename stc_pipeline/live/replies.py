"""Replies on disk: polls/FEED/DAY/, with a file each for this hour and a zip for each hour that is over.

Days and hours are those of UTC, where none comes twice. Every step is a rename, so a kill loses nothing.
"""

import re
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path

from stc_pipeline.config.fleets import ASIDE
from stc_pipeline.config.live import Feed
from stc_pipeline.project import Project
from stc_pipeline.store.atomic import replacing, sweep
from stc_pipeline.traces.known_formats import POLL_BYTES
from stc_pipeline.traces.sources import POLLS_FOLDER, POLLS_MARKER

SCRATCH = ".tmp"
_REPLY = re.compile(r"\d{9}\.(pb|json|dat)")


def suffix_of(body: bytes) -> str:
    """A suffix for the reply's file. It is only for people, since formats are recognised by their content."""
    return ".pb" if re.match(POLL_BYTES, body) else ".json" if body.lstrip()[:1] in (b"{", b"[") else ".dat"


def keep_reply(project: Project, feed: Feed, body: bytes, time_s: float, is_readable: bool = True) -> Path:
    root, when = project.root / POLLS_FOLDER, datetime.fromtimestamp(time_s, UTC)
    root.mkdir(parents=True, exist_ok=True)
    (root / POLLS_MARKER).touch()
    folder = root / feed.label / ("" if is_readable else ASIDE) / str(when.date())
    file = folder / f"{when:%H%M%S}{when.microsecond // 1000:03}{suffix_of(body)}"
    if file.exists():  # two pages can come within a millisecond
        return keep_reply(project, feed, body, time_s + 0.001, is_readable)
    with replacing(file, root / SCRATCH) as draft:
        draft.write_bytes(body)
    return file


def restore_replies(project: Project, feed: Feed, is_readable: Callable[[bytes], bool]) -> None:
    """Move the replies that were put aside, and can now be read, among the others."""
    root = project.root / POLLS_FOLDER
    for file in sorted((root / feed.label / ASIDE).glob("[0-9]*/[0-9]*")):
        bodies = _bodies(file)
        if readable := {name: body for name, body in bodies.items() if is_readable(body)}:
            _add_to_pack(readable, root / feed.label / file.parent.name / f"{file.name[:2]}.zip", root / SCRATCH)
            if rest := {name: body for name, body in bodies.items() if name not in readable}:
                with replacing(file, root / SCRATCH) as draft:
                    _write_pack(rest, draft)
            else:
                file.unlink()


def _bodies(file: Path) -> dict[str, bytes]:
    """The replies in a file, by name. A damaged pack gives none, and so stays where it is."""
    if file.suffix != ".zip":
        return {file.name: file.read_bytes()}
    with suppress(zipfile.BadZipFile, zlib.error), zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}
    return {}


def pack_old_replies(project: Project, feed: Feed, time_s: float) -> None:
    """Pack each finished hour's replies into a zip.

    A kill between packing and deleting leaves replies in both places. The next call sees that they are packed.
    """
    root, now = project.root / POLLS_FOLDER, datetime.fromtimestamp(time_s, UTC)
    sweep(root / SCRATCH)
    for parent in (root / feed.label, root / feed.label / ASIDE):
        # Loose replies are of the last day that was polled, or the one before.
        for folder in sorted(parent.glob("[0-9]*/"))[-2:]:
            loose = sorted(file for file in folder.iterdir() if _REPLY.fullmatch(file.name))
            for hour, files in groupby(loose, lambda file: file.name[:2]):
                if (folder.name, hour) != (str(now.date()), f"{now:%H}"):
                    its_files = list(files)
                    _add_to_pack(
                        {file.name: file.read_bytes() for file in its_files}, folder / f"{hour}.zip", root / SCRATCH
                    )
                    for file in its_files:
                        file.unlink()


def _add_to_pack(bodies: dict[str, bytes], pack: Path, scratch: Path) -> None:
    with replacing(pack, scratch) as draft:
        if pack.exists():
            draft.write_bytes(pack.read_bytes())
        _write_pack(bodies, draft)


def _write_pack(bodies: dict[str, bytes], pack: Path) -> None:
    with zipfile.ZipFile(pack, "a", zipfile.ZIP_DEFLATED) as archive:
        for name in sorted(bodies.keys() - set(archive.namelist())):
            archive.writestr(name, bodies[name])
