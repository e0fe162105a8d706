"""The project's Dagster instance, which keeps the history of runs."""

import os
import socket
from pathlib import Path

import dagster as dg
import psutil
import yaml
from filelock import FileLock

from stc_pipeline.compiled import available_cores
from stc_pipeline.project import Project

OWNER_TAG = "stc/process"
RUN_MEMORY_BYTES = 4 * 2**30
RUNNING = [dg.DagsterRunStatus.STARTING, dg.DagsterRunStatus.STARTED, dg.DagsterRunStatus.CANCELING]
UNFINISHED = [dg.DagsterRunStatus.QUEUED, *RUNNING]
GENERATED = "# Written by stc from stc.toml. Delete this line to keep your own changes.\n"
DEFINITIONS = '''"""Written by stc. It finds the project by its own place, so Dask workers need no environment."""

from pathlib import Path

from stc_pipeline.defs.build import build_definitions
from stc_pipeline.project import open_project

defs = build_definitions(open_project(Path(__file__).parents[2]))
'''


def concurrent_runs(project: Project) -> int:
    by_machine = min(available_cores(), psutil.virtual_memory().total // RUN_MEMORY_BYTES)
    return project.settings.execution.concurrent_runs or max(int(by_machine), 1)


def dagster_home(project: Project) -> Path:
    """Create or update data/.dagster."""
    home = project.store.root / ".dagster"
    config = {
        "telemetry": {"enabled": False},
        "nux": {"enabled": False},
        "concurrency": {"runs": {"max_concurrent_runs": concurrent_runs(project)}},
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
    with FileLock(home / "setup.lock"):
        instance = dg.DagsterInstance.local_temp(str(home), overrides={"compute_logs": no_capture})
        instance.all_asset_keys()
        fail_dead_runs(instance)
    return instance


def process_name(pid: int | None = None) -> str:
    """With its start time, since process numbers are reused."""
    process = psutil.Process(pid or os.getpid())
    return f"{socket.gethostname()}:{process.pid}:{process.create_time():.0f}"


def _is_dead(owner: str) -> bool:
    host, pid, _ = owner.rsplit(":", 2)
    try:
        return host == socket.gethostname() and (
            process_name(int(pid)) != owner or psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
        )
    except psutil.NoSuchProcess:
        return True


def fail_dead_runs(instance: dg.DagsterInstance) -> None:
    """A killed run stays 'started' for ever, and would hold one of the few places in the queue."""
    for run in instance.get_runs(dg.RunsFilter(statuses=RUNNING)):
        if OWNER_TAG in run.tags and _is_dead(run.tags[OWNER_TAG]):
            instance.report_run_failed(run, "Its process has gone. Stored tables are intact; run the day again.")
