from shutil import copytree

import pytest

from tests.fleets import high_street, project_of, straight, traffic
from tests.live.street import BLOCKS, CORRIDOR


@pytest.fixture(scope="session")
def built_street(tmp_path_factory):
    folder, monday = tmp_path_factory.mktemp("built") / "street", traffic(straight(3600), 30)
    return project_of(folder, high_street(BLOCKS), monday, f"corridors.high={CORRIDOR}", models=True)


@pytest.fixture
def street(built_street, tmp_path):
    """A Monday is built, on which everyone drove at 36 km/h from 08:00 to 10:00."""
    return copytree(built_street, tmp_path / "street")
