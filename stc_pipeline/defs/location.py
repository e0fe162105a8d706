"""How a project appears in a code location."""

import os
from dataclasses import dataclass
from pathlib import Path

import dagster as dg

from stc_pipeline.core.errors import InputError
from stc_pipeline.project import SETTINGS_FILE, Project, open_project

JOB, SCHEDULE, SENSOR = "build_day", "build_yesterday", "rebuild_stale_days"
POOL = "stc"


@dataclass(frozen=True)
class Location:
    root: Path
    prefix: str | None = None
    is_alone: bool = True
    """Whether the code location is ours, so that every job in it has our executor."""

    def key(self, *path: str) -> dg.AssetKey:
        return dg.AssetKey([self.prefix, *path] if self.prefix else path)

    def name(self, name: str) -> str:
        """Of a job, op, group, schedule or sensor."""
        return f"{self.prefix}_{name}" if self.prefix else name


def served_project() -> Project:
    """For plain Dagster commands: the project whose history DAGSTER_HOME is, else as for any stc command."""
    home = Path(os.environ.get("DAGSTER_HOME", "")).expanduser()
    # It may be a link; see `hosting.instance.dagster_home`.
    home = home.readlink() if home.name != ".dagster" and home.is_symlink() else home
    root = home.parent.parent.resolve()
    if home.parts[-2:] != ("data", ".dagster") or not (root / SETTINGS_FILE).exists():
        return open_project()
    if os.environ.get("STC_PROJECT") and (named := open_project().root) != root:
        cause = f"STC_PROJECT names this project, but DAGSTER_HOME (see .env) is the history of {root}"
        raise InputError(named, cause, "Use `stc ui`, or unset STC_PROJECT")
    return open_project(root)
