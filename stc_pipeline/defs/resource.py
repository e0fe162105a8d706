"""A project's tables, for a host's own assets."""

import os
from pathlib import Path

import dagster as dg
import duckdb
from pydantic import field_validator

from stc_pipeline.project import open_project
from stc_pipeline.store.catalog import connect


class StcResource(dg.ConfigurableResource):  # type: ignore[type-arg]
    """Queries the tables of the project in `project_dir`."""

    project_dir: str

    @field_validator("project_dir", mode="before")
    @classmethod
    def _a_path_will_do(cls, folder: object) -> object:
        return os.fspath(folder) if isinstance(folder, Path) else folder

    def connect(self) -> duckdb.DuckDBPyConnection:
        """A session in the project's time zone, with a view of every table as it stands now. It blocks no run."""
        project = open_project(Path(self.project_dir))
        return connect(project.store, project.settings.timezone)
