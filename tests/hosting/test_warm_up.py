import json
import subprocess
import sys
from pathlib import Path

from stc_pipeline.hosting.warm_up import LIST, parsed, spelt


def test_the_list_of_kernels_is_what_a_run_compiles():
    command = [sys.executable, "-m", "tests.hosting.kernel_list"]
    found = subprocess.run(command, capture_output=True, text=True, check=True, cwd=Path(__file__).parents[2]).stdout
    assert found == LIST.read_text(), "write it anew, as tests/hosting/kernel_list.py says"
    for _, signatures in json.loads(found):
        assert [spelt(parsed(signature)) for signature in signatures] == signatures
