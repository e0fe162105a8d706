"""Make Dagster's SQLite history cheap to write.

Dagster opens and closes a connection for every event. Closing the last one folds the write-ahead log into the
database, so each event waits for the disk about four times, and a run has hundreds of events.
It also makes a new SQLAlchemy engine each time, which must compile the same few statements again.
"""

import sqlite3
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Engine, create_engine, event

EVENT_LOG_MODULE = "dagster._core.storage.event_log.sqlite.sqlite_event_log"


@contextmanager
def engines_reused() -> Iterator[None]:
    """Dagster has no setting for this. If it moves that code, runs are a second slower and nothing else changes."""
    module = sys.modules.get(EVENT_LOG_MODULE)
    names = vars(module) if module else {}
    engines: dict[str, Engine] = {}

    def reuse(url: str, **options: Any) -> Engine:
        if url not in engines:
            engines[url] = create_engine(url, **options)
        return engines[url]

    original, names["create_engine"] = names.get("create_engine"), reuse
    try:
        yield
    finally:
        names["create_engine"] = original


@contextmanager
def databases_held_open() -> Iterator[None]:
    """A power cut may then lose the last events, but cannot damage a database."""
    held: dict[str, sqlite3.Connection] = {}

    def tune(connection: object, _record: object) -> None:
        if not isinstance(connection, sqlite3.Connection):
            return
        connection.execute("pragma synchronous = normal")
        file = connection.execute("pragma database_list").fetchone()[2]
        if file and file not in held:
            held[file] = sqlite3.connect(file, timeout=30, check_same_thread=False)
            # Dagster chooses this mode too, but only after it has created each table the slow way.
            held[file].executescript("pragma journal_mode = wal; pragma schema_version")

    event.listen(Engine, "connect", tune)
    try:
        yield
    finally:
        event.remove(Engine, "connect", tune)
        for connection in held.values():
            connection.close()
