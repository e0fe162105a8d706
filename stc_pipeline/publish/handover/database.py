"""Publish to one DuckDB file, which replaces the earlier one in a single rename."""

from contextlib import suppress
from pathlib import Path

import duckdb

from stc_pipeline.core.digests import fingerprint
from stc_pipeline.core.errors import InputError
from stc_pipeline.publish.handover.contents import Content
from stc_pipeline.publish.handover.folder import DRAFTS, Changes, drafts_in
from stc_pipeline.publish.handover.sources import SOURCES_FILE, sources_text
from stc_pipeline.store.atomic import replacing
from stc_pipeline.store.catalog import OFFLINE, explain, quote_name, quote_text

# Lists the tables that we wrote. In a schema of its own, it stays out of `show tables`.
RECORD = "_stc_publish.contents"
# The oldest format with a geometry type. By default only the newest DuckDB could open the file.
STORAGE_VERSION = "v1.5.0"


def write_database(session: duckdb.DuckDBPyConnection, contents: list[Content], file: Path, timezone: str) -> Changes:
    versions = {c.table.name: fingerprint([repr(c.table), repr(c.versions)]) for c in contents}
    header = f"# Written by `stc publish` for {file.name!r}, which replaces it.\n"
    text = header + sources_text(contents, timezone, database=file.stem)
    sources, is_current = _sources_file(file, header), _earlier_versions(file) == versions
    with drafts_in(file.parent):
        if not is_current:
            with replacing(file, file.parent / DRAFTS) as draft:
                session.execute(f"attach {quote_text(draft)} as published (storage_version '{STORAGE_VERSION}')")
                _fill(session, contents, versions, timezone)
                session.execute("detach published")
        if is_new := not sources.exists() or sources.read_bytes() != text.encode():
            with replacing(sources, file.parent / DRAFTS) as draft:
                draft.write_bytes(text.encode())
    return Changes(n_written=is_new + (not is_current), n_removed=0)


def _fill(session: duckdb.DuckDBPyConnection, contents: list[Content], versions: dict[str, str], timezone: str) -> None:
    for content in contents:
        name = f"published.main.{quote_name(content.table.name)}"
        for number, day in enumerate(content.versions):
            select = content.select(session, day)
            session.execute(f"insert into {name} {select}" if number else f"create table {name} as {select}")
    session.execute("use published")
    explain(session, {content.table.name: content.table for content in contents}, timezone)
    session.execute(f"create schema {RECORD.partition('.')[0]}")
    session.execute(f"create table {RECORD} (name text, version text)")
    session.executemany(f"insert into {RECORD} values (?, ?)", list(versions.items()))
    session.execute("checkpoint; use memory")


def _earlier_versions(file: Path) -> dict[str, str]:
    """Raises unless all that is in the file is ours to replace."""
    # A log that a writer left would be replayed into the new file.
    has_log = Path(f"{file}.wal").exists()
    if not file.exists() and not has_log:
        return {}
    with suppress(duckdb.Error), duckdb.connect(config=OFFLINE) as earlier:
        earlier.execute(f"attach {quote_text(file)} as earlier (read_only); use earlier")
        versions = dict(earlier.sql(f"from {RECORD}").fetchall())
        listed = "select table_schema || '.' || table_name from information_schema.tables"
        found = {name for (name,) in earlier.sql(listed).fetchall()}
        if found <= {RECORD, *(f"main.{name}" for name in versions)} and not has_log:
            return {name: version for name, version in versions.items() if f"main.{name}" in found}
    cause = "it holds something that `stc publish` did not write, or is open for writing"
    raise InputError(file, cause, "Give another name, or close or delete it; nothing was changed")


def _sources_file(file: Path, header: str) -> Path:
    """The folder may be a dbt project with a sources.yml of its own."""
    for sources in (file.with_name(SOURCES_FILE), file.with_suffix(f".{SOURCES_FILE}")):
        if not sources.exists() or sources.read_bytes().startswith(header.encode()):
            return sources
    raise InputError(sources, "`stc publish` did not write it, and would replace it", "Move it; nothing was changed")
