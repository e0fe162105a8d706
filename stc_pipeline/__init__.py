"""Road speeds from GPS traces. docs/api.md describes the functions."""

from importlib import import_module
from typing import TYPE_CHECKING

from stc_pipeline.compat.moves import keep_old_paths

if TYPE_CHECKING:
    from stc_pipeline.core.errors import StcError
    from stc_pipeline.library.functions import estimate_speeds, match, read_network, sample_data
    from stc_pipeline.project import open_project

__all__ = ["StcError", "estimate_speeds", "match", "open_project", "read_network", "sample_data"]
_HOMES = {"StcError": "core.errors", "open_project": "project"}

keep_old_paths()


def __getattr__(name: str) -> object:
    """Each is loaded on first use, so that importing the package takes no time."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'library.functions')}"), name)


def __dir__() -> list[str]:
    return __all__
