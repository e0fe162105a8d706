"""A project's tables, for a host's own assets."""

import os
from pathlib import Path

import dagster as dg
import duckdb
from pydantic import field_validator

from stc_pipeline.project import open_project


class StcResource(dg.ConfigurableResource):  # type: ignore[type-arg]
    """Queries the tables of the project in `project_dir`."""

    project_dir: str

    @field_validator("project_dir", mode="before")
    @classmethod
    def _a_path_will_do(cls, folder: object) -> object:
        return os.fspath(folder) if isinstance(folder, Path) else folder

    def connect(self) -> duckdb.DuckDBPyConnection:
        """A session in the project's time zone, with a view of every table as it stands now. It blocks no run."""
        return open_project(self.project_dir).connect()
