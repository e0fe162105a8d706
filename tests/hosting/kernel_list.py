"""Print kernels.json for today's code: python -m tests.hosting.kernel_list > FILE"""

import json
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

from numba import typeof
from numba.core.dispatcher import Dispatcher

from stc_pipeline.cli.demo import create_demo
from stc_pipeline.hosting.warm_up import spelt
from tests.projects import MONDAY, build, configure

if __name__ == "__main__":
    found, compile_for = {}, Dispatcher._compile_for_args

    def noting(kernel, *arguments):
        name = f"{kernel.py_func.__module__}:{kernel.py_func.__name__}"
        if ".demo." not in name and ".answers." not in name:
            found.setdefault(name, []).append(spelt(tuple(map(typeof, arguments))))
        return compile_for(kernel, *arguments)

    Dispatcher._compile_for_args = noting
    with tempfile.TemporaryDirectory() as root, redirect_stdout(sys.stderr):
        create_demo(Path(root), "tiny", MONDAY, 2)
        configure(Path(root), execution={"threads": 1})
        build(Path(root), models=False)
    print("[\n" + ",\n".join(json.dumps(row, separators=(",", ":")) for row in found.items()) + "\n]")
