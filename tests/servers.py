"""Start servers on loopback, wait for them, and leave none behind."""

import json
import os
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path
from shutil import chown, which

import psutil
import pytest

from tests.projects import STC

PATIENCE_S = 900


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def ask_dagster(port, field, operation="query"):
    """One field of the web server's GraphQL API."""
    with closing(HTTPConnection("127.0.0.1", port, timeout=PATIENCE_S)) as connection:
        query = json.dumps({"query": f"{operation} {{ answer: {field} }}"})
        connection.request("POST", "/graphql", query, {"Content-Type": "application/json"})
        reply = json.load(connection.getresponse())
    assert "errors" not in reply, reply
    return reply["data"]["answer"]


def wait_for(condition, what, *processes):
    """Gives up at once if one of `processes` has ended."""
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        assert all(process.poll() is None for process in processes), f"a process ended before {what}"
        time.sleep(1)
    return found


def kill_tree(process):
    with suppress(psutil.NoSuchProcess):
        for member in [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


@contextmanager
def started(command, log, **options):
    with log.open("a") as out:
        process = subprocess.Popen([str(part) for part in command], stdout=out, stderr=out, **options)
    try:
        yield process
    except BaseException:
        print(f"--- {log.name}\n{log.read_text()[-6000:]}")
        raise
    finally:
        if process.poll() is None:
            kill_tree(process)


@contextmanager
def served(root, port):
    """`stc ui`, which must stop cleanly when told to."""
    with started([*STC, "ui", "--project", root, "--port", port], root.parent / "ui.log") as server:
        wait_for(lambda: is_listening(port), "the web server", server)
        yield server
        server.terminate()
        assert server.wait(PATIENCE_S) == 0


def finished_runs(port, tag, value):
    """The status of each, by its day."""
    only = f'{{tags: [{{key: "{tag}", value: "{value}"}}], statuses: [SUCCESS, FAILURE, CANCELED]}}'
    found = ask_dagster(
        port, f"runsOrError(filter: {only}) {{ ... on Runs {{ results {{ status tags {{ key value }} }} }} }}"
    )
    days = (next(t["value"] for t in run["tags"] if t["key"] == "dagster/partition") for run in found["results"])
    return {day: run["status"] for day, run in zip(days, found["results"], strict=True)}


@contextmanager
def postgres(log):
    """The URL of a new PostgreSQL server's database. It refuses to run as root, so there its own user runs it."""
    programs = [Path(found) for found in [which("initdb")] if found] + sorted(
        Path("/usr/lib/postgresql").glob("*/bin/initdb")
    )
    if not programs:
        pytest.skip("PostgreSQL is not installed")
    tools, port = programs[-1].resolve().parent, free_port()
    with tempfile.TemporaryDirectory() as folder:
        owner = {"cwd": folder} | ({"user": "postgres"} if os.geteuid() == 0 else {})
        if "user" in owner:
            chown(folder, "postgres")
        subprocess.run(
            [tools / "initdb", "-D", folder, "-U", "stc", "-A", "trust"], check=True, capture_output=True, **owner
        )
        with started(
            [tools / "postgres", "-D", folder, "-h", "127.0.0.1", "-p", port, "-k", ""], log, **owner
        ) as server:
            ask = [tools / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(port)]
            wait_for(lambda: subprocess.run(ask).returncode == 0, "PostgreSQL", server)
            yield f"postgresql+psycopg2://stc@127.0.0.1:{port}/postgres"
            server.send_signal(signal.SIGINT)
            server.wait(PATIENCE_S)
