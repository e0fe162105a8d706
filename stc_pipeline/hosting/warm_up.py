"""Compile the kernels ahead of use, as for an image: python -m stc_pipeline.hosting.warm_up"""

import subprocess
import sys
import tempfile
from datetime import date
from pathlib import Path

from stc_pipeline.demo.simulate import simulate


def warm_up() -> None:
    """A run compiles what it needs, so it is enough to build two tiny days."""
    with tempfile.TemporaryDirectory() as root:
        files = simulate(Path(root, "inputs"), "tiny", date(2024, 5, 6), 2)
        inputs = ["--network", str(files.network), "--traces", str(files.traces), "--timezone", files.timezone]
        for words in (["init", root, *inputs, "--interval", str(files.interval_s)], ["run", "--project", root]):
            subprocess.run(
                [sys.executable, "-Pc", "from stc_pipeline.cli.main import main; main()", *words], check=True
            )


if __name__ == "__main__":
    warm_up()
