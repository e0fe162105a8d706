"""Run Dagster's web server and daemon for a project."""

import os
import signal
import socket
import subprocess
import sys

import dagster as dg
from filelock import FileLock, Timeout

from stc_pipeline.defs.build import build_definitions
from stc_pipeline.defs.instance import OWNER_TAG, RUNNING, dagster_home, open_instance
from stc_pipeline.errors import StcError
from stc_pipeline.project import Project

HOST = "127.0.0.1"
# The sensor parses new files, and a very large one takes longer than Dagster's usual minute.
SENSOR_TIMEOUT_S = 1800


def serve(project: Project, port: int) -> int:
    """Returns the exit code once it is stopped."""
    with socket.socket() as probe:
        if probe.connect_ex((HOST, port)) == 0:
            raise StcError(f"port {port} is in use. Choose another with --port.")
    # A mistake in the project is explained here, not in a traceback in the server's log.
    build_definitions(project)
    home = dagster_home(project)
    try:
        with FileLock(home / "ui.lock", timeout=0):
            _fail_runs_of_the_last_server(project)
            environment = {
                "DAGSTER_SENSOR_GRPC_TIMEOUT_SECONDS": str(SENSOR_TIMEOUT_S),
                **os.environ,
                "DAGSTER_HOME": str(home),
            }
            command = [sys.executable, "-W", "ignore", "-m", "dagster", "dev", "--host", HOST, "--port", str(port)]
            workspace = ["--workspace", str(home / "workspace.yaml")]
            with subprocess.Popen([*command, *workspace], env=environment, cwd=home) as server:
                for stop in (signal.SIGINT, signal.SIGTERM):
                    signal.signal(stop, lambda *_: server.terminate())
                return server.wait()
    except Timeout:
        raise StcError(f"`stc ui` is running already for {project.root}. Use that one, or stop it.") from None


def _fail_runs_of_the_last_server(project: Project) -> None:
    with open_instance(project) as instance:
        for run in instance.get_runs(dg.RunsFilter(statuses=RUNNING)):
            if OWNER_TAG not in run.tags:
                instance.report_run_failed(run, "The server that launched it was stopped. Stored tables are intact.")
