"""Write a file that the user named, whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stc_pipeline.core.errors import InputError
from stc_pipeline.project import SETTINGS_FILE, Project
from stc_pipeline.store.atomic import replacing
from stc_pipeline.store.catalog import CATALOG_FILE
from stc_pipeline.store.partitions import FILE_NAME

# The suffixes that promise a format to the programs that open the file.
KNOWN_SUFFIXES = (
    *(".html", ".htm", ".csv", ".tsv", ".json", ".geojson", ".gpkg", ".parquet", ".geoparquet", ".shp", ".kml"),
    *(".xlsx", ".xls", ".docx", ".pdf", ".png", ".svg", ".zip", ".gz", ".duckdb"),
)
HTML = (".html", ".htm")


def check_suffix(out: Path, suffixes: tuple[str, ...], needs_one: bool = False) -> None:
    """Refuse a name that promises a format which the command does not write."""
    if (suffix := out.suffix.lower()) not in suffixes and (needs_one or suffix in KNOWN_SUFFIXES):
        raise InputError(out, "its suffix names no format that this command writes", f"End it in {', '.join(suffixes)}")


@contextmanager
def output_file(project: Project, file: Path) -> Iterator[Path]:
    target = file.expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(file, "it is a folder or a device", "Give --out the name of a file")
    if _is_needed(project, target):
        raise InputError(file, "the project needs this file", "Give --out another name")
    try:
        with replacing(target, target.parent) as draft:
            yield draft
    except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
        raise InputError(file, f"it cannot be written ({error.strerror})", "Give --out another place") from None


def _is_needed(project: Project, file: Path) -> bool:
    store = project.store.root.resolve()
    own = (project.root / SETTINGS_FILE, project.network_path, store / CATALOG_FILE)
    return file in [path.resolve() for path in own] or (file.name == FILE_NAME and file.is_relative_to(store))
