"""Run Dagster's web server and daemon for a project."""

import os
import socket
import sys
from typing import NoReturn

from stc_pipeline.core.errors import StcError
from stc_pipeline.defs.build import build_definitions
from stc_pipeline.defs.runs import fail_dead_runs, is_dead, process_name
from stc_pipeline.hosting.instance import PATIENCE_S, dagster_home, open_instance
from stc_pipeline.project import Project

HOST = "127.0.0.1"
# Dagster replaces its code server now and then, so a very large file is best parsed within one tick.
SENSOR_TIMEOUT_S = 1800


def serve(project: Project, port: int) -> NoReturn:
    """Becomes `dagster dev`, so that signals reach it directly."""
    home = dagster_home(project)
    owner = home / "ui.process"
    if owner.exists() and not is_dead(owner.read_text(), elsewhere=True):
        raise StcError(f"`stc ui` is running already for {project.root}. Use that one, or stop it.")
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError as error:
            raise StcError(f"port {port} cannot be used ({error.strerror}). Choose another with --port.") from None
    # A mistake in the project is explained here, not in a traceback in the server's log.
    build_definitions(project)
    with open_instance(project) as instance:
        fail_dead_runs(instance, is_restart=True)
    project.store.write_text(owner, process_name())
    environment = {
        "DAGSTER_SENSOR_GRPC_TIMEOUT_SECONDS": str(SENSOR_TIMEOUT_S),
        "DAGSTER_GRPC_TIMEOUT_SECONDS": str(PATIENCE_S),
        **os.environ,
        "DAGSTER_HOME": str(home),
    }
    command = [sys.executable, "-W", "ignore", "-m", "dagster", "dev", "--host", HOST, "--port", str(port)]
    print(f"Starting Dagster at http://{HOST}:{port} (Ctrl-C stops it)", file=sys.stderr, flush=True)
    os.chdir(home)
    os.execve(sys.executable, [*command, "--workspace", "workspace.yaml"], environment)
