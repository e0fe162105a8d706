import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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
