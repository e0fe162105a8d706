import os
import subprocess
import sys
from shutil import copy

import pytest

from stc_pipeline.core import compiled, folders, kernel_cache

pytestmark = pytest.mark.slow

KERNEL = """from stc_pipeline.core.compiled import kernel
from stc_pipeline.helper import FACTOR

@kernel
def scaled(x):
    return FACTOR * x
"""
CALL = "from stc_pipeline.scale import scaled as f; print(f(10), len(f.dispatcher.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    """A copy of the modules that compile, with a kernel that takes a constant from another file."""
    folder = tmp_path / "site" / "stc_pipeline"
    (folder / "core").mkdir(parents=True)
    for module in (compiled, folders, kernel_cache):
        copy(module.__file__, folder / "core")
    for name, text in {"__init__": "", "core/__init__": "", "scale": KERNEL, "helper": "FACTOR = 2"}.items():
        (folder / f"{name}.py").write_text(text)
    return folder


def result_and_cache_hits(package, **environment):
    variables = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | environment
    done = subprocess.run([sys.executable, "-Bc", CALL], cwd=package.parent, env=variables, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    return tuple(map(int, done.stdout.split()))


def test_a_change_to_a_helper_is_compiled_afresh(package):
    assert [result_and_cache_hits(package) for _ in range(2)] == [(20, 0), (20, 1)]
    (package / "helper.py").write_text("FACTOR = 3")
    assert result_and_cache_hits(package) == (30, 0)


def test_an_install_and_a_home_that_cannot_be_written_still_run_and_cache(package, tmp_path):
    # A file in the folder's place stops root too, which permissions would not.
    blocked = package / "__pycache__"
    blocked.write_text("")
    environment = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(tmp_path)}
    assert [result_and_cache_hits(package, **environment) for _ in range(2)] == [(20, 0), (20, 1)]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_kernel_is_compiled_again_in_silence(package, suffix):
    result_and_cache_hits(package)
    (file,) = package.rglob(f"*.{suffix}")
    data = file.read_bytes()
    third = len(data) // 3
    for damaged in (b"", data[:third], data[:third] + b"\xff" * 64 + data[third + 64 :]):
        file.write_bytes(damaged)
        assert result_and_cache_hits(package) == (20, 0)
    assert result_and_cache_hits(package) == (20, 1)
