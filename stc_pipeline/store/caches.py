"""Arrays that are slow to work out, kept on disk."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from stc_pipeline.core.compiled import Array
from stc_pipeline.store.partitions import Store


def cached_arrays(store: Store, name: str, version: str, compute: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """Only the newest version of a name is kept. The file has checksums, and is made again if it fails them."""
    file = store.cache / f"{name}-{version}.npz"
    with suppress(Exception), np.load(file) as stored:  # damage shows as any of several errors
        return dict(stored)
    arrays = compute()
    for old in store.cache.glob(f"{name}-*.npz"):
        old.unlink(missing_ok=True)
    with store.replacing(file) as draft:
        np.savez(draft, allow_pickle=False, **arrays)
    return arrays
