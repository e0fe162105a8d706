import os
from pathlib import Path
from shutil import copytree, ignore_patterns

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.projects")

# Seeded, and without a deadline: a kernel's first call compiles it.
settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")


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
def built_town(tmp_path_factory):
    """Three days of a tiny simulated town after one `stc run`. Shared: only read it."""
    from stc_pipeline.cli.demo import create_demo
    from tests.projects import DAYS, run

    root = tmp_path_factory.mktemp("built") / "town"
    create_demo(root, "tiny", DAYS[0], len(DAYS))
    run(root)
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
