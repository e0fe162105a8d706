import os
import subprocess
import sys

import pytest

from tests.projects import STC


@pytest.mark.slow
def test_after_warming_up_a_run_compiles_nothing(unbuilt_town, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache := tmp_path / "kernels")}
    subprocess.run([sys.executable, "-m", "stc_pipeline.hosting.warm_up"], env=environment, check=True)
    compiled = set(cache.rglob("*.nbc"))
    subprocess.run([*STC, "run", "--project", unbuilt_town], env=environment, check=True)
    # The search for a corridor's way is the one kernel that depends on the project.
    assert len(compiled) > 20
    assert {file.name for file in set(cache.rglob("*.nbc")) - compiled if "search." not in file.name} == set()
