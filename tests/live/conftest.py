from shutil import copytree

import pytest

from tests.fleets import high_street, project_of, straight, traffic
from tests.live.street import BLOCKS, CORRIDOR


@pytest.fixture(scope="session")
def built_street(build_once):
    def make(root):
        project_of(root, high_street(BLOCKS), traffic(straight(3600), 30), f"corridors.high={CORRIDOR}", models=True)

    return build_once("street", make)


@pytest.fixture
def street(built_street, tmp_path):
    """A Monday is built, on which everyone drove at 36 km/h from 08:00 to 10:00."""
    return copytree(built_street, tmp_path / "street")
