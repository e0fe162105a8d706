"""Each way to install gives a working product. Those that use Git test what is committed."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.projects import query, status
from tests.releases.test_stored_project import unpack
from tests.servers import PATIENCE_S, ask_dagster, free_port, is_listening, started, wait_for

pytestmark = pytest.mark.slow
CHECKOUT = Path(__file__).parents[2]
COUNTS = "select (select count(*) from raw_traces) as records, count(*) as cells from completed_speeds"
needs_git = pytest.mark.skipif(not (CHECKOUT / ".git").exists(), reason="not a Git checkout")


@pytest.fixture(autouse=True)
def _nothing_from_the_checkout(monkeypatch):
    for name in ("PYTHONPATH", "VIRTUAL_ENV", "MAKEFLAGS"):
        monkeypatch.delenv(name, raising=False)


def call(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=4 * PATIENCE_S)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def assert_demo_is_whole(root):
    assert query(root, "select count(distinct day) as days from completed_speeds") == [{"days": 3}]
    # The SQL models and the page's files are not Python, so a package can lose them without a word.
    assert query(root, "select * from bottlenecks")
    assert list(root.rglob("*.html"))


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """Without extras, so it has only the declared dependencies. Shared, since they take long to install."""
    folder = tmp_path_factory.mktemp("environment")
    call(sys.executable, "-m", "venv", folder, cwd=folder)
    return folder / "bin"


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=needs_git)])
def test_an_installed_package_runs_the_demo_outside_the_checkout(environment, tmp_path, source):
    package = f"git+{CHECKOUT.as_uri()}"
    if source == "wheel":
        # By way of the source distribution, which is so tested too.
        call(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", CHECKOUT, cwd=tmp_path)
        (package,) = (tmp_path / "dist").glob("*.whl")
    call(environment / "pip", "uninstall", "--yes", "stc-pipeline", cwd=tmp_path)
    call(environment / "pip", "install", "--constraint", CHECKOUT / "constraints.txt", package, cwd=tmp_path)

    assert "The demo is built" in call(environment / "stc", "demo", cwd=tmp_path)
    assert_demo_is_whole(tmp_path / "stc-demo")
    for release in ("0.1.0", "0.2.0", "0.3.0") if source == "wheel" else ():
        root = unpack(tmp_path / release, release)
        before = query(root, COUNTS)
        call(environment / "stc", "run", cwd=root)
        assert query(root, COUNTS) == before
        assert {row["state"] for row in status(root).values()} <= {"built", "retained", "forgotten"}
        assert "speed_kmh" in call(environment / "stc", "summary", cwd=root)


@needs_git
def test_make_demo_and_then_dagster_dev_in_a_fresh_clone(tmp_path):
    clone, port = tmp_path / "clone", free_port()
    call("git", "clone", CHECKOUT, clone, cwd=tmp_path)
    call("make", "demo", f"PYTHON={sys.executable}", cwd=clone)
    assert_demo_is_whole(clone / "data" / "demo")
    assert not (clone / ".venv" / "bin" / "pytest").exists()
    assert "STC_PROJECT" not in (clone / ".env").read_text()

    dagster = clone / ".venv" / "bin" / "dagster"
    assert "telemetry:\n  enabled: false" in call(dagster, "instance", "info", cwd=clone)
    with started([dagster, "dev", "-w", "workspace.yaml", "--port", port], tmp_path / "dev.log", cwd=clone) as server:
        wait_for(lambda: is_listening(port), "the web server", server)
        field = "assetNodes { assetKey { path } assetMaterializations(limit: 1) { runId } }"
        nodes = wait_for(lambda: ask_dagster(port, field), "the assets", server)
    is_in_history = {
        node["assetKey"]["path"][0]: bool(node["assetMaterializations"])
        for node in nodes
        if node["assetKey"]["path"][0] != "sources"
    }
    assert is_in_history["completed_speeds"]
    assert all(is_in_history.values())
    assert call("git", "status", "--porcelain", cwd=clone) == ""
