"""The folder that an evaluation writes to."""

import tempfile
from collections.abc import Mapping
from pathlib import Path

import polars as pl

from stc_pipeline.core.errors import InputError
from stc_pipeline.project import Project
from stc_pipeline.publish.exports import as_text
from stc_pipeline.publish.output import output_file
from stc_pipeline.traces.sources import list_sources

# These show single vehicles, which publish.min_vehicles forbids.
CASE_TABLES = ("hidden_cells", "forecast_cells", "vehicle_trips")


def prepare_folder(project: Project, folder: Path) -> Path:
    """Tried at the start, not after minutes of work."""
    folder = folder.expanduser().resolve()
    try:
        new = [place for place in (folder, *folder.parents) if not place.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, prefix="scores", suffix=".csv"):
            sources = [
                file for fleet in project.settings.all_fleets for file in list_sources(project.root, fleet.traces)
            ]
    except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
        raise InputError(
            folder, f"it is no folder to write in ({error.strerror})", "Give --out another place"
        ) from None
    if any(source.parent.resolve() == folder for source in sources):
        for place in new:
            place.rmdir()
        raise InputError(
            folder, "tables written here would be taken for traces", "Give --out a folder outside traces.paths"
        )
    return folder


def write_tables(project: Project, folder: Path, tables: Mapping[str, pl.DataFrame]) -> dict[str, pl.DataFrame]:
    """Returns those that were written."""
    written = {}
    for name, table in tables.items():
        file = folder / f"{name}.csv"
        if name in CASE_TABLES and project.settings.publish.min_vehicles > 1:
            file.unlink(missing_ok=True)
            continue
        safe = table.with_columns(as_text(pl.col(pl.String)), pl.col(pl.Float64).round(6))
        text = safe.write_csv(datetime_format="%Y-%m-%dT%H:%M:%S%.f%:z", float_scientific=False)
        write_file(project, file, text.encode())
        written[name] = table
    return written


def write_file(project: Project, file: Path, content: bytes) -> None:
    with output_file(project, file) as draft:
        draft.write_bytes(content)
