"""The project's Dagster instance, which keeps the history of runs."""

import os
import re
import socket
from contextlib import suppress
from pathlib import Path
from shutil import rmtree

import dagster as dg
import psutil
import yaml
from filelock import FileLock

from stc_pipeline.clock import DAY_S
from stc_pipeline.compiled import available_cores
from stc_pipeline.defs.sqlite_tuning import databases_held_open
from stc_pipeline.errors import InputError
from stc_pipeline.project import SETTINGS_FILE, Project, open_project

OWNER_TAG = "stc/process"
SENSOR = "rebuild_stale_days"
PATIENCE_S = 900
RUN_MEMORY_BYTES = 4 * 2**30
CONTAINER_MEMORY = Path("/sys/fs/cgroup/memory.max")
RUNNING = [dg.DagsterRunStatus.STARTING, dg.DagsterRunStatus.STARTED, dg.DagsterRunStatus.CANCELING]
UNFINISHED = [dg.DagsterRunStatus.QUEUED, *RUNNING]
GENERATED = "# Written by stc from stc.toml. Delete this line to keep your own changes.\n"
DEFINITIONS = '''"""Written by stc. It finds the project by its own place, so Dask workers need no environment."""

from pathlib import Path

from stc_pipeline.defs.build import build_definitions
from stc_pipeline.project import open_project

defs = build_definitions(open_project(Path(__file__).parents[2]))
'''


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


def concurrent_runs(project: Project) -> int:
    memory = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        memory = min(memory, int(CONTAINER_MEMORY.read_text()))
    by_machine = min(available_cores(), memory // RUN_MEMORY_BYTES)
    return project.settings.execution.concurrent_runs or max(int(by_machine), 1)


def dagster_home(project: Project) -> Path:
    """Create or update data/.dagster."""
    home = project.store.root / ".dagster"
    # Dagster puts the path into a database URL as it is.
    if unusable := re.search(r"\?|%[0-9a-fA-F]{2}", str(home)):
        raise InputError(project.root, f"Dagster cannot work in a path with {unusable[0]} in it", "Rename the folder")
    # The sensor's days go one at a time, oldest first, so that each finds its history and is built once.
    in_order = {"key": "dagster/sensor_name", "value": SENSOR, "limit": 1}
    config = {
        "telemetry": {"enabled": False},
        "nux": {"enabled": False},
        # Keeps each event of each run off the terminal; the history has them all the same.
        "python_logs": {"python_log_level": "INFO"},
        # The server starts slowly on a busy machine, or if it has trace files to read first.
        "code_servers": {"local_startup_timeout": PATIENCE_S, "reload_timeout": PATIENCE_S},
        "concurrency": {
            "runs": {"max_concurrent_runs": concurrent_runs(project), "tag_concurrency_limits": [in_order]}
        },
        # Frees the place of a run that hangs, or that died where `fail_dead_runs` cannot see.
        "run_monitoring": {"enabled": True, "start_timeout_seconds": PATIENCE_S, "max_runtime_seconds": DAY_S},
        "retention": {"sensor": {"purge_after_days": {"skipped": 1}}},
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
    return home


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


def process_name(pid: int | None = None) -> str:
    """With its start time, since process numbers are reused."""
    process = psutil.Process(pid or os.getpid())
    return f"{socket.gethostname()}:{process.pid}:{process.create_time():.0f}"


def is_dead(owner: str, elsewhere: bool = False) -> bool:
    """`owner` is a `process_name`. A process on another machine cannot be seen; `elsewhere` is the answer for it."""
    host, pid, _ = owner.rsplit(":", 2)
    if host != socket.gethostname():
        return elsewhere
    try:
        return process_name(int(pid)) != owner or psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def fail_dead_runs(instance: dg.DagsterInstance, is_restart: bool = False) -> None:
    """A killed run stays 'started' for ever, and would hold one of the few places in the queue.

    When the server restarts, runs that cannot be seen count as dead: a new container has a new host name.
    """
    for run in instance.get_runs(dg.RunsFilter(statuses=RUNNING)):
        if is_dead(run.tags[OWNER_TAG], elsewhere=is_restart) if OWNER_TAG in run.tags else is_restart:
            instance.report_run_failed(run, "Its process has gone. Stored tables are intact; run the day again.")
