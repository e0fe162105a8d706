"""How a project appears in a code location."""

import os
from pathlib import Path

from stc_pipeline.core.errors import InputError
from stc_pipeline.project import SETTINGS_FILE, Project, open_project

SENSOR = "rebuild_stale_days"


def served_project() -> Project:
    """For plain Dagster commands: the project whose history DAGSTER_HOME is, else as for any stc command."""
    home = Path(os.environ.get("DAGSTER_HOME", "")).expanduser()
    root = home.parent.parent.resolve()
    if home.parts[-2:] != ("data", ".dagster") or not (root / SETTINGS_FILE).exists():
        return open_project()
    if os.environ.get("STC_PROJECT") and (named := open_project().root) != root:
        cause = f"STC_PROJECT names this project, but DAGSTER_HOME (see .env) is the history of {root}"
        raise InputError(named, cause, "Use `stc ui`, or unset STC_PROJECT")
    return open_project(root)
