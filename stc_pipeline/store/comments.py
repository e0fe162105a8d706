"""What a DuckDB client is told about the tables: their comments, and the project's clock."""

from importlib import import_module
from pathlib import Path

from stc_pipeline.store.schemas import DAY, TABLES, Table

FIRST_TABLES = ("road_segments", "completed_speeds", "hourly_speeds", "typical_speeds", "bottleneck_places", "jams")
"""The tables to start with."""


def described_tables(root: Path) -> dict[str, Table]:
    """The pipeline's tables and the SQL models of the project in `root`."""
    # The models import the store, as the declarations of TABLES do.
    models = import_module("stc_pipeline.sql.models")
    return {**TABLES, **{name: model.table for name, model in models.load_models(root / models.FOLDER).usable.items()}}


def column_comments(table: Table, types: dict[str, str], timezone: str | None) -> dict[str, str]:
    """For the columns that are stored, which may be more or fewer than those declared."""
    known = {column.name: column.description for column in (DAY, *table.columns)}
    is_kept = table.name in TABLES and table.is_personal
    otherwise = (
        "Kept from the trace files, as text." if is_kept else f"The schema of {table.name} does not describe it."
    )
    comments = {name: known.get(name) or otherwise for name in types}
    for name, kind in types.items():
        if timezone and kind == "TIMESTAMP WITH TIME ZONE":
            comments[name] += f" An instant: the local clock shows timezone('{timezone}', {name})."
    return comments
