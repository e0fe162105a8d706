"""The project's Dagster instance, which keeps the history of runs."""

import hashlib
import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from shutil import rmtree

import dagster as dg
import yaml
from filelock import FileLock

from stc_pipeline.core.clock import DAY_S
from stc_pipeline.core.errors import InputError
from stc_pipeline.core.folders import private_folders
from stc_pipeline.defs.runs import fail_dead_runs
from stc_pipeline.hosting.pool import concurrent_runs
from stc_pipeline.hosting.sqlite_tuning import databases_held_open
from stc_pipeline.project import Project, open_project

PATIENCE_S = 900
AWKWARD = re.compile(r"[\[*?]|%[0-9a-fA-F]{2}")
GENERATED = "# Written by stc from stc.toml. Delete this line to keep your own changes.\n"
DEFINITIONS = '''"""Written by stc. It finds the project by its own place, so Dask workers need no environment."""

from pathlib import Path

from stc_pipeline.defs.build import build_definitions
from stc_pipeline.project import open_project

defs = build_definitions(open_project(Path(__file__).resolve().parents[2]))
'''


def dagster_home(project: Project) -> Path:
    """Create or update data/.dagster, and return a path to it that Dagster can use."""
    home = project.store.root / ".dagster"
    config = {
        "telemetry": {"enabled": False},
        "nux": {"enabled": False},
        # Keeps each event of each run off the terminal; the history has them all the same.
        "python_logs": {"python_log_level": "INFO"},
        # The server starts slowly on a busy machine.
        "code_servers": {"local_startup_timeout": PATIENCE_S, "reload_timeout": PATIENCE_S},
        "concurrency": {"runs": {"max_concurrent_runs": concurrent_runs(project)}},
        # Frees the place of a run that hangs, or that died where `fail_dead_runs` cannot see.
        "run_monitoring": {"enabled": True, "start_timeout_seconds": PATIENCE_S, "max_runtime_seconds": DAY_S},
        "retention": {"sensor": {"purge_after_days": {"skipped": 1, "success": 30}}},
    }
    location = {"python_file": {"relative_path": "definitions.py", "location_name": "stc_pipeline"}}
    files = {
        "dagster.yaml": GENERATED + yaml.safe_dump(config),
        "workspace.yaml": yaml.safe_dump({"load_from": [location]}),
        "definitions.py": DEFINITIONS,
    }
    for name, text in files.items():
        old = (home / name).read_text() if (home / name).exists() else None
        is_ours = name != "dagster.yaml" or old is None or old.startswith(GENERATED)
        if is_ours and old != text:
            project.store.write_text(home / name, text)
    return _plainly_named(home)


def _plainly_named(home: Path) -> Path:
    """Dagster takes its home for a glob and for part of a URL, so an awkward one is reached through a link."""
    if not AWKWARD.search(str(home)):
        return home
    for folder in private_folders():
        link = folder / "homes" / hashlib.sha256(os.fsencode(home)).hexdigest()[:16]
        with suppress(OSError):
            link.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError):
                link.symlink_to(home)
            if link.readlink() == home and not AWKWARD.search(str(link)):
                return link
    raise InputError(home.parents[1], "Dagster cannot work in a path with [, *, ? or % in it", "Rename the folder")


def open_instance(project: Project) -> dg.DagsterInstance:
    """For a command at the terminal, whose output Dagster should not capture."""
    home = dagster_home(project)
    no_capture = {"module": "dagster._core.storage.noop_compute_log_manager", "class": "NoOpComputeLogManager"}
    # Two commands creating the databases at once would trip over each other's tables.
    with FileLock(home / "setup.lock"), databases_held_open():
        unfinished = home / "creating"
        if unfinished.exists() or not (home / "history").exists():
            # A kill or a full disk may have left databases with only some of their tables.
            unfinished.touch()
            for folder in ("history", "schedules"):
                rmtree(home / folder, ignore_errors=True)
        instance = dg.DagsterInstance.local_temp(str(home), overrides={"compute_logs": no_capture})
        fail_dead_runs(instance)
        unfinished.unlink(missing_ok=True)
    return instance


if __name__ == "__main__":
    print(dagster_home(open_project(Path(sys.argv[1]))))
