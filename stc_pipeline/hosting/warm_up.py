"""Compile the kernels on spare cores while a first run is under way.

A kernel is compiled for the types of its arguments, which kernels.json lists in the order in which a run needs them.
Helpers work from the end of that list. `python -m stc_pipeline.hosting.warm_up` compiles them all, as for an image.
"""

import json
import pkgutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numba import types

from stc_pipeline.core.compiled import available_cores
from stc_pipeline.core.kernel_cache import PACKAGE, cache_folder

LIST = Path(__file__).with_name("kernels.json")
MOST_HELPERS = 3


@contextmanager
def compiling_ahead(threads: int) -> Iterator[None]:
    n_helpers = min((threads or available_cores()) - 1, MOST_HELPERS) * _is_cold()
    commands = ([sys.executable, "-P", "-m", __name__, str(number), str(n_helpers)] for number in range(n_helpers))
    # A helper that fails costs only time: the run compiles whatever it does not find.
    helpers = [subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) for command in commands]
    try:
        yield
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


def _is_cold() -> bool:
    modules = {name.partition(":")[0] for name, _ in json.loads(LIST.read_text())}
    folders = [cache_folder(PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")) for module in modules]
    return any(folder and not any(folder.rglob("*.nbi")) for folder in folders)


def spelt(kind: Any) -> Any:
    """A type of Numba's, as JSON."""
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout} {'mutable' if kind.mutable else 'readonly'}"
    if isinstance(kind, types.BaseNamedTuple):
        return {f"{kind.instance_class.__module__}:{kind.instance_class.__name__}": list(map(spelt, kind))}
    return list(map(spelt, kind)) if isinstance(kind, tuple | types.BaseTuple) else str(kind)


def parsed(text: Any) -> Any:
    if isinstance(text, dict):
        [(name, fields)] = text.items()
        return types.BaseTuple.from_types(list(map(parsed, fields)), pkgutil.resolve_name(name))
    if isinstance(text, list):
        return types.BaseTuple.from_types(list(map(parsed, text)))
    name, *shape = text.split()
    scalar = getattr(types, "boolean" if name == "bool" else name)
    return types.Array(scalar, int(shape[0]), shape[1], readonly=shape[2] == "readonly") if shape else scalar


def compile_share(number: int = 0, n_helpers: int = 1) -> None:
    for name, signatures in json.loads(LIST.read_text())[::-1][number::n_helpers]:
        for signature in signatures:
            pkgutil.resolve_name(name).compile(tuple(map(parsed, signature)))


if __name__ == "__main__":
    compile_share(*map(int, sys.argv[1:]))
