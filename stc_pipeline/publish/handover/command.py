"""Write the chosen tables to a DuckDB file, a folder or a bucket, as the destination's name says."""

from pathlib import Path

import duckdb
from filelock import FileLock

from stc_pipeline.core.errors import InputError, StcError
from stc_pipeline.project import Project
from stc_pipeline.publish.handover.choosing import Choice
from stc_pipeline.publish.handover.contents import contents
from stc_pipeline.publish.handover.database import write_database
from stc_pipeline.publish.handover.folder import Bucket, Changes, Folder, drafts_in, write_files
from stc_pipeline.publish.output import check_suffix
from stc_pipeline.sql.runner import open_session
from stc_pipeline.traces.remote import is_url


def publish_tables(project: Project, choice: Choice, destination: str) -> Changes:
    store, timezone, path = project.store, project.settings.timezone, _local_path(project, destination)
    with (
        FileLock(store.cache / "publish.lock"),
        store.scratch() as scratch,
        open_session(timezone, 0, scratch / "spill") as session,
    ):
        try:
            found = contents(project, choice, session, scratch)
            if path is None:
                return write_files(session, found, Bucket(destination.rstrip("/")), scratch, timezone)
            if path.suffix.lower() == ".duckdb":
                return write_database(session, found, path, timezone)
            with drafts_in(path) as drafts:
                return write_files(session, found, Folder(str(path)), drafts, timezone)
        except duckdb.Error as error:
            store.require_whole((table.name, day) for table, days in choice.partitions.items() for day in days)
            raise StcError(f"nothing was published to {destination}: {str(error).splitlines()[0]}") from None
        except (PermissionError, NotADirectoryError, FileExistsError, IsADirectoryError) as error:
            cause = f"it cannot be written ({error.strerror})"
            raise InputError(error.filename or destination, cause, "Give another place") from None


def _local_path(project: Project, destination: str) -> Path | None:
    """None for a bucket."""
    if is_url(destination) or not destination:
        if not destination.startswith("s3://") or destination.lower().endswith(".duckdb"):
            raise StcError(f"{destination!r}: give a local .duckdb file, a local folder, or s3://BUCKET/FOLDER.")
        return None
    path = Path(destination).expanduser().resolve()
    check_suffix(path, (".duckdb",))
    if path == project.root or path.is_relative_to(project.store.root.resolve()):
        raise InputError(destination, "the project's own files are there", "Give another place, such as published/")
    return path
