"""Make Dagster's SQLite history cheap to write.

Dagster opens and closes a connection for every event. Closing the last one folds the write-ahead log into the
database, so each event waits for the disk about four times, and a run has hundreds of events.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Engine, event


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
