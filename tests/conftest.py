import gc
import os
from pathlib import Path
from shutil import copytree, ignore_patterns

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.projects")

# As in `stc run`: the libraries load millions of lasting objects, and walking them again and again is slow.
gc.set_threshold(50_000)

# Seeded, and without a deadline: a kernel's first call compiles it.
settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Every test on real data is slow."""
    for item in items:
        if "shared_data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared_data():
    """Real data sets, which cannot be distributed with the project."""
    folder = Path(os.environ.get("STC_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no real data sets; set STC_TEST_DATA")
    return folder


@pytest.fixture(autouse=True)
def _no_project_of_the_developer(monkeypatch):
    for name in ("STC_PROJECT", "DAGSTER_HOME"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="session")
def build_once(tmp_path_factory):
    """`build_once(name, make)` calls `make(folder)` in the first worker that asks, and gives each worker a copy.

    Even commands that only read a project write to its cache, so workers cannot share the folder itself.
    """
    base = tmp_path_factory.getbasetemp()
    originals = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "originals"

    def copy_of(name, make):
        with FileLock(originals / f"{name}.lock"):
            if not (originals / name).exists():
                make(draft := tmp_path_factory.mktemp("draft") / name)
                draft.rename(originals / name)
        return copytree(originals / name, tmp_path_factory.mktemp("built") / name)

    return copy_of


@pytest.fixture(scope="session")
def built_town(build_once):
    """Three days of a tiny simulated town with every table built, and no Dagster history. Shared: only read it."""
    from stc_pipeline.cli.demo import create_demo
    from stc_pipeline.project import open_project
    from stc_pipeline.store.catalog import refresh_catalog
    from tests.projects import DAYS, build

    def make(root):
        create_demo(root, "tiny", DAYS[0], len(DAYS))
        build(root)

    root = build_once("town", make)
    refresh_catalog(open_project(root).store)
    return root


@pytest.fixture
def town(built_town, tmp_path):
    """A copy to change."""
    return copytree(built_town, tmp_path / "town")


@pytest.fixture
def unbuilt_town(built_town, tmp_path):
    """The same inputs and settings, with nothing built."""
    return copytree(built_town, tmp_path / "unbuilt", ignore=ignore_patterns("data"))


def pytest_make_parametrize_id(val):
    """Packed bytes hold the time of packing, and parallel workers must agree on every test's name."""
    return "bytes" if isinstance(val, bytes) else None
