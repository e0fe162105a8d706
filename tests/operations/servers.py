"""Start servers on loopback, wait for them, and leave none behind."""

import socket
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil

PATIENCE_S = 900


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, what, *processes):
    """Gives up at once if one of `processes` has ended."""
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        assert all(process.poll() is None for process in processes), f"a process ended before {what}"
        time.sleep(0.5)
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
