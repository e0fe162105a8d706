"""Removals that must all happen, even if the process is killed.

They are written to a journal first, and the next command finishes any that are left.
"""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from shutil import rmtree

from filelock import FileLock

from stc_pipeline.core.errors import InputError
from stc_pipeline.store.atomic import sweep
from stc_pipeline.store.partitions import Store

JOURNAL_FILE = "forgetting.json"


@dataclass(frozen=True)
class Journal:
    """Paths are relative to the project's folder, so that a copy of the project removes its own files."""

    texts: dict[str, str]
    """Files to write first, with their text."""
    removals: list[str]


def commit(store: Store, journal: Journal) -> None:
    store.write_text(store.root / JOURNAL_FILE, json.dumps(asdict(journal)))
    finish(store)


def finish(store: Store) -> bool:
    """Carry out the journal, and say whether there was one. Each step is safe to repeat."""
    file, root = store.root / JOURNAL_FILE, store.root.parent
    if not file.exists():
        return False
    from stc_pipeline.store.catalog import refresh_catalog

    try:
        # Take the lock that the parsing of traces uses, since the trace cache changes too.
        with FileLock(store.trace_cache / "lock"):
            if not file.exists():
                return False
            journal = _read(file)
            for name, text in journal.texts.items():
                store.write_text(root / name, text)
            for name in journal.removals:
                _remove(root / name)
            sweep(store.scratch_root)
            refresh_catalog(store)
            file.unlink()
    except OSError as error:
        fix = "Check the permissions and the free space; the next command then finishes it"
        raise InputError(error.filename or file, f"`stc forget` cannot finish ({error.strerror})", fix) from None
    return True


def _read(file: Path) -> Journal:
    try:
        journal = Journal(**json.loads(file.read_bytes()))
        paths = [Path(name) for name in (*journal.texts.keys(), *journal.removals)]
        if all(len(path.parts) > 1 and not path.is_absolute() and ".." not in path.parts for path in paths):
            return journal
    except (ValueError, TypeError, AttributeError):
        pass
    raise InputError(file, "this record of an unfinished `stc forget` is damaged", "Delete it, and repeat that command")


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        rmtree(path)
    else:
        path.unlink(missing_ok=True)
